"""Whether a model fits a map, where and in which hand, and with which copies."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..io.inputs.atomic_model import AtomicModel, overlaps
from ..maps.halves import half_maps
from ..volumes.finer import finer_window
from ..volumes.posed import Posed
from ..volumes.window import Window
from .docking import Docker, Fit

DOCKED_PARTICLES = 6000  # whose map has little noise at the resolution of the docking
_CYCLES, _FINEST_ANGSTROM = 32, 6.0  # helices show, and a relative's model is still alike
# The mirror image has the model's size and spectrum, so its best score is what the search finds by chance.
# A wrong model beats that by up to a tenth, and a right one by a third even at 13 Å in real particles.
_ABOVE_MIRROR = 1.25
_LEAST_CORRELATION = 0.25  # a large model that is wrong has under 0.1, and a right one in a noisy map 0.6
_UNSEARCHED_CORRELATION = 0.5  # which not even a peptide reaches by chance, if it has one place to try
_HANDLESS_CORRELATION = 0.8  # enough by itself, in a map that is too coarse to show a hand
_IN_PLACE_ANGSTROM, _NEAR_ANGSTROM = 1.0, 3.0  # RMS: a model is left as it lies; or it is only nudged
_AS_GOOD = 0.95  # of the best score
_ASSEMBLY_SHARE = 0.8  # of the correlation of the file's own atoms, which operators gone stale would lose


class Docking(NamedTuple):
    """Attributes:
    choice: among the models of `read_model`.
    correlation, resolution: as `Docker.correlation`, and the Å out to which it is taken.
    in_place: the model lay in the map already.
    hand_known: it fits far better than its mirror image.
    ambiguous: it fits as well in other ways than those that the map's symmetry gives.
    """

    choice: int
    fit: Fit
    correlation: float
    resolution: float
    in_place: bool
    hand_known: bool
    ambiguous: bool


def docking_maps(
    window: Window, posed: Posed, rows: np.ndarray, blocks: np.ndarray, group: np.ndarray
) -> tuple[np.ndarray, float, int]:
    """The arguments of a `Docker`, from these rows. Those with one of the `(n,)` blocks share a half."""
    field = window.field_px * window.frame.pixel
    window, zoom = finer_window(window, posed.stack, min(_CYCLES, int(field / _FINEST_ANGSTROM)))
    posed = replace(posed, shifts_px=posed.shifts_px * zoom)
    sides = np.unique(blocks[rows], return_inverse=True)[1] % 2
    halves = np.array(half_maps(window, posed, rows, sides, group, name="a map for the model"))
    halves *= window.brightness(halves.mean(axis=0)) * window.support
    return halves, window.field_px * window.frame.pixel, window.lattice.radius


def place_model(
    models: list[AtomicModel],
    maps: tuple[np.ndarray, float, int],
    group: np.ndarray,
    centres: np.ndarray,
    name: str,
) -> Docking:
    """The first of the models that fits. If it lies in the map already, that has one of these centres."""
    dockers = [Docker(model, *maps) for model in models]
    own, tried = _as_it_lies(dockers[-1], centres), []
    least = _ASSEMBLY_SHARE * own.correlation if own and own.correlation >= _UNSEARCHED_CORRELATION else 0
    for choice, docker in enumerate(dockers):
        found = own if docker is dockers[-1] else _as_it_lies(docker, centres)
        if found is None or found.correlation < _UNSEARCHED_CORRELATION:
            found = _searched(docker, group, found)
        needed = _LEAST_CORRELATION if found.hand_known else _HANDLESS_CORRELATION
        if found.correlation >= max(needed, least):
            return found._replace(choice=choice)
        tried.append(found)
    best = max(tried, key=lambda found: found.correlation)
    chance = "" if best.hand_known else ", and its mirror image fits about as well"
    raise InputError(
        f"{name} does not fit the particles' map: at its best place the correlation is "
        f"{best.correlation:.2f}, out to {best.resolution:.1f} Å{chance}. Check that it is a model of this "
        "molecule, and the pixel size. If it has another conformation, give its largest rigid part, or fit "
        "it to the map first."
    )


def placed_model(model: AtomicModel, fit: Fit, group: np.ndarray) -> AtomicModel:
    """In Å from the map's centre, with each copy of a chain under the group that finds its place empty."""
    places, chain_of = [fit.on(model.positions)], model.chain_of
    chains = [np.flatnonzero(chain_of == chain) for chain in range(len(model.parts))]
    solid = [(chain, places[0][own[model.weights[own] > 0]]) for chain, own in enumerate(chains)]
    taken, copied = places[0][model.weights > 0], []
    for rotation in group[1:]:
        new = [(chain, own) for chain, own in solid if len(own) and not overlaps(own @ rotation.T, taken)]
        taken = np.concatenate([taken, *(own @ rotation.T for _, own in new)])
        places += [places[0][chains[chain]] @ rotation.T for chain, _ in new]
        copied += [chain for chain, _ in new]
    return model.with_copies(copied, np.concatenate(places))


def _as_it_lies(docker: Docker, centres: np.ndarray) -> Docking | None:
    """Unless a refinement takes the model far away."""
    pairs = [(given, docker.refine(given)) for given in (Fit(np.eye(3), -centre) for centre in centres)]
    given, fit = max(pairs, key=lambda pair: pair[1].score)
    if (distance := docker.distance(given, fit)) > _NEAR_ANGSTROM:
        return None
    fit = given._replace(score=fit.score) if distance <= _IN_PLACE_ANGSTROM else fit
    resolution, in_place = docker.field / docker.cycles, distance <= _IN_PLACE_ANGSTROM
    return Docking(0, fit, docker.correlation(fit), resolution, in_place, True, False)


def _searched(docker: Docker, group: np.ndarray, near: Docking | None) -> Docking:
    """A model that lies `near` as good a place as any stays there, so that its chains keep their places."""
    fits = docker.search(group)
    hands = [[fit for fit in fits if fit.mirrored == mirrored] for mirrored in (False, True)]
    plain, mirror = (own[0].score if own else fits[0].score for own in hands)
    known = max(plain, mirror) > _ABOVE_MIRROR * min(plain, mirror)
    best, *others = hands[known and mirror > plain] or fits
    if near is not None and near.fit.score >= _AS_GOOD * fits[0].score:
        return near._replace(hand_known=known)
    ambiguous = any(fit.score >= _AS_GOOD * best.score for fit in others)
    return Docking(0, best, docker.correlation(best), docker.field / docker.cycles, False, known, ambiguous)
