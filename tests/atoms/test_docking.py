"""Docking, on half maps that are made from the atoms of an invented channel."""

import numpy as np
import pytest
from models import C3, FIELD, SUBUNIT, as_models, atom_line, chain_lines, noisy_halves, trimer_lines
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from aspire_ginv.atoms.density import atom_spectrum, mask_round, values_at
from aspire_ginv.atoms.docking import _with_slopes
from aspire_ginv.atoms.placing import place_model, placed_model
from aspire_ginv.errors import InputError

TRUE = (SUBUNIT.atoms_angstrom.reshape(-1, 3) @ C3.swapaxes(1, 2)).reshape(-1, 3)
CENTRES = np.outer([FIELD / 2, 0], np.ones(3))
TURN = Rotation.from_rotvec([0.9, -1.7, 0.4]).as_matrix()


def docked(folder, lines, group=C3, hand=1):
    models = as_models(folder, lines)
    found = place_model(models, (noisy_halves(hand * TRUE), FIELD, 18), group, CENTRES, "model.pdb")
    return found, placed_model(models[found.choice], found.fit, group)


def error(model, hand=1):
    return np.sqrt((KDTree(hand * TRUE).query(model.positions)[0] ** 2).mean())


def test_the_atoms_spectrum_is_the_sum_of_their_waves():
    places, weights = TRUE[::40], np.linspace(1, 2, len(TRUE[::40]))
    spectrum = atom_spectrum(places, weights, 32, FIELD)
    for k in ([1, 0, 0], [3, -2, 5], [0, 7, -4]):
        wanted = weights @ np.exp(-2j * np.pi * places @ k / FIELD)
        assert abs(spectrum[k[2], k[1], k[0]] - wanted) < 0.1 * np.linalg.norm(weights)  # what is aliased


def test_the_slopes_are_those_of_the_interpolation():
    rng = np.random.default_rng(0)
    volume, places = rng.normal(size=(9, 9, 9)), rng.uniform(-3, 3, (20, 3))
    values, slopes = _with_slopes(volume, places)
    np.testing.assert_allclose(values, values_at(volume, places, 9))
    steps = [(values_at(volume, places + step, 9) - values) / 1e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(slopes, steps, atol=1e-4)


def test_a_mask_lies_round_its_atoms():
    mask = mask_round(np.array([[10.0, -20, 4]]), 60, FIELD, 3, 4)
    assert mask[32, 20, 35] == mask[32, 20, 36] == 1 and 0 < mask[32, 20, 38] < 0.5
    assert mask.sum() == pytest.approx(mask[28:37, 16:25, 31:40].sum())


@pytest.mark.parametrize("hand", [1, -1])
def test_a_model_docks_from_anywhere_in_either_hand(tmp_path, hand):
    found, model = docked(tmp_path, trimer_lines(TURN, [200, -90, 31]), hand=hand)
    assert error(model, hand) < 0.3 and len(model.parts) == 3
    assert found.hand_known and found.fit.mirrored == (hand < 0) and not (found.in_place or found.ambiguous)


def test_one_chain_is_expanded_by_the_maps_symmetry(tmp_path):
    _, model = docked(tmp_path, chain_lines("B", TURN, 50))
    assert [part.name for part in model.parts] == ["B", "A", "C"] and error(model) < 0.5
    assert KDTree(model.positions).query(TRUE)[0].max() < 1.5


def test_a_symmetry_that_the_map_was_not_given_makes_the_chains_ambiguous(tmp_path):
    assert docked(tmp_path, trimer_lines(TURN), C3[:1])[0].ambiguous


@pytest.mark.parametrize("centre", [FIELD / 2, 0])
def test_a_model_in_the_map_stays_exactly_there(tmp_path, centre):
    found, model = docked(tmp_path, trimer_lines(shift=centre), C3[:1])
    assert found.in_place and found.correlation > 0.9
    np.testing.assert_allclose(model.positions, TRUE, atol=1e-3)


def test_operators_that_no_longer_hold_are_passed_over(tmp_path):
    operators = [
        f"REMARK 350   BIOMT{row + 1} {k + 1:3}" + "".join(f"{x:10.6f}" for x in g[row]) + "        0.00000"
        for k, g in enumerate(C3)
        for row in range(3)
    ]
    header = ["REMARK 350 BIOMOLECULE: 1", "REMARK 350 APPLY THE FOLLOWING TO CHAINS: A", *operators]
    assert len(docked(tmp_path, header + chain_lines(), C3[:1])[1].parts) == 3
    found, model = docked(tmp_path, header + chain_lines(shift=FIELD / 2))
    assert found.choice == 1 and len(model.parts) == 3 and error(model) < 0.01


def test_a_relatives_model_docks(tmp_path):
    rng = np.random.default_rng(0)
    places = (TRUE[1::5] + rng.normal(0, 1.0, TRUE[1::5].shape))[40:] @ TURN.T
    _, model = docked(tmp_path, [atom_line("CA", "GLY", "A", k, place) for k, place in enumerate(places)])
    assert error(model) < 1.7


def test_another_molecule_is_refused(tmp_path):
    steps = np.random.default_rng(0).normal(size=(400, 3))
    places = 30 * np.sin(np.cumsum(3.8 * steps / np.linalg.norm(steps, axis=1)[:, None], axis=0) / 30)
    with pytest.raises(InputError, match="model.pdb does not fit the particles' map"):
        docked(tmp_path, [atom_line("CA", "GLY", "A", k, place) for k, place in enumerate(places)])
