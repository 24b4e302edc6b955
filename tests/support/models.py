"""Small atomic models as PDB text, and half maps of them."""

import numpy as np

from aspire_ginv.atoms.density import atom_spectrum, centred_volume
from aspire_ginv.io.inputs.atomic_model import read_model
from aspire_ginv.io.inputs.symmetry import point_group
from aspire_ginv.maps.fsc import shell_numbers
from aspire_ginv.simulate.channel import ATOM_NAMES, channel_subunit

FIELD, SIZE = 120.0, 44
SUBUNIT, C3 = channel_subunit(), point_group("C3")


def atom_line(name, residue, chain, number, place, alt=" ", code=" ", segment="", element=None, serial=1):
    (x, y, z), element = place, name[0] if element is None else element
    return (
        f"ATOM  {serial:>5} {name:^4}{alt}{residue:>3} {chain}{number:>4}{code}   {x:8.3f}{y:8.3f}{z:8.3f}"
        f"{0.5 if alt.strip() else 1:6.2f} 20.00      {segment:<4}{element:>2}"
    )


def chain_lines(chain="A", rotation=C3[0], shift=0.0, **more):
    return [
        atom_line(name, "ALA", chain, number, place, **more)
        for number, places in zip(SUBUNIT.numbers, SUBUNIT.atoms_angstrom @ rotation.T + shift)
        for name, place in zip(ATOM_NAMES, places)
    ]


def trimer_lines(rotation=C3[0], shift=0.0):
    return [line for name, own in zip("ABC", C3) for line in chain_lines(name, rotation @ own, shift)]


def as_models(folder, lines, name="model.pdb"):
    (folder / name).write_text("\n".join(lines) + "\n")
    return read_model(folder / name)


def noisy_halves(places, weights=None, seed=0):
    """`(2, SIZE, SIZE, SIZE)`, blurred, which agree out to about 7 Å."""
    weights = np.ones(len(places)) if weights is None else weights
    blur = np.exp(-40 * (shell_numbers(SIZE) / FIELD) ** 2)
    volume = centred_volume(atom_spectrum(places, weights, SIZE, FIELD) * blur)
    return volume + np.random.default_rng(seed).normal(0, 0.08, (2, *volume.shape))
