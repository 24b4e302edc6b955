"""Stretches of residues, their names, and what two states' maps show at them."""

from itertools import product

import numpy as np
import pytest
from models import FIELD, SUBUNIT, as_models, atom_line, noisy_halves, trimer_lines

from aspire_ginv.atoms.density import centred_spectrum
from aspire_ginv.heterogeneity.residues.densities import StateDensities, model_fsc
from aspire_ginv.heterogeneity.residues.motions import AtomMotion, ScrewMove, rigid_displacement
from aspire_ginv.heterogeneity.residues.stretches import best_stretches, linked, name_residues
from aspire_ginv.io.inputs.selection import select_residues

LIFT = ScrewMove(np.array([0.0, 1, 0]), np.array([34.0, 3, 18]), 50.0, 0.0)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    ligand = [atom_line(f"C{k}", "LIG", "A", 901, (k, 0, 25)) for k in range(3)]
    return as_models(tmp_path_factory.mktemp("model"), trimer_lines() + ligand)[0]


def densities(model, *states):
    halves = (noisy_halves(*state, seed=seed) * (1 + seed) for seed, state in enumerate(states))
    spectra = {name: np.array([*map(centred_spectrum, own)]) for name, own in zip("ab", halves)}
    return StateDensities(model, spectra, FIELD)


def test_the_best_stretches_are_the_best_of_all_choices(tmp_path):
    lines = [atom_line("CA", "GLY", "AB"[k // 5], k, (3.8 * k, 0, 0)) for k in range(10)]
    (short,), choices = as_models(tmp_path, lines), np.array([*product((False, True), repeat=10)])
    borders = ((choices != np.roll(choices, 1, axis=1)) & linked(short)).sum(axis=1)
    for gains in np.random.default_rng(0).normal(size=(20, 10)):
        assert (
            best_stretches(short, gains, 0.7) == choices[(choices @ gains - 0.7 * borders).argmax()]
        ).all()


@pytest.mark.parametrize(
    "text, name",
    [
        ("B:5-40", "residues 5–40 of chain B"),
        ("5-9,12", "residues 5–9 and 12 of chains A, B and C"),
        ("A,C:7", "chain A; residue 7 of chain C"),
        ("LIG", "LIG 901 of chain A"),
    ],
)
def test_names(model, text, name):
    assert name_residues(model, select_residues(model, text, "")) == name


def test_a_lost_helix_is_named_and_has_little_occupancy(model):
    lost = select_residues(model, "B:35-50", "")
    found = densities(model, (model.positions,), (model.positions, 1.0 * ~lost[model.residue_of]))
    (change,) = found.changes("a", "b")
    assert change[:2] == ("b", "a") and change.modelled and (change.residues != lost).sum() <= 2
    assert found.occupancy("b")[lost].mean() < 0.3 and np.abs(found.occupancy("a") - 1).mean() < 0.1


def test_equal_maps_have_no_change(model):
    assert densities(model, (model.positions,), (model.positions,)).changes("a", "b") == []


def test_density_without_atoms_is_named_by_what_lies_beside_it(model):
    beside = model.positions[model.anchors[10]] * [0, 0, 1] + np.random.default_rng(0).normal(0, 1.5, (30, 3))
    beside += [0, 0, -34] - beside.mean(axis=0) + [0, 0, -10]
    (change,) = densities(model, (model.positions,), (np.vstack([model.positions, beside]),)).changes(
        "a", "b"
    )
    assert change[:2] == ("a", "b") and not change.modelled
    assert (model.by_residue(model.positions)[change.residues, 2] < -30).all()


@pytest.mark.parametrize("model_is_second", [False, True])
def test_the_residues_that_follow_a_move(model, model_is_second):
    lid = (model.chains == "A") & np.isin(model.numbers, SUBUNIT.numbers[SUBUNIT.in_lid])
    lifted = model.positions + rigid_displacement(model.positions, [(lid[model.residue_of], LIFT)])(1)
    np.testing.assert_allclose(lifted[lid[model.residue_of]], SUBUNIT.lid_angstrom(True), atol=0.01)
    order, move = (-1, LIFT._replace(turn_deg=-50)) if model_is_second else (1, LIFT)
    part, at_second = densities(model, *[(model.positions,), (lifted,)][::order]).moved("a", "b", move)
    assert at_second == model_is_second and (part != lid).sum() <= 3


def test_a_rigid_moves_variance_and_typical_amplitude():
    swing = rigid_displacement(
        np.array([[10.0, 0, 0]]), [(np.array([True]), ScrewMove(np.eye(3)[2], np.zeros(3), 180, 0))]
    )
    circle = AtomMotion("", swing, np.r_[np.linspace(-1, 1, 480), np.nan], (-1, 1), closed=True)
    assert circle.variance()[0] == pytest.approx(100, rel=0.01)
    assert abs(circle.typical(np.array([5, 474, 480]))) == pytest.approx(1)
    assert AtomMotion("", swing, np.array([0.0, 1, 1]), (0, 1)).typical(np.arange(3)) == 1


def test_the_fsc_of_a_model_falls_with_its_error(model):
    rng = np.random.default_rng(0)
    right, rough = (
        model_fsc(model, centred_spectrum(-noisy_halves(model.positions + error).mean(axis=0)), FIELD)
        for error in (0, rng.normal(0, 3, model.positions.shape))
    )
    assert right[2:15].min() > 0.85 and rough[3] > 0.9 and rough[14] < 0.5
