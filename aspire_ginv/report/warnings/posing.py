"""Warnings about what was settled before any mode was sought."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...io.inputs.micrographs import filament_codes
from ...io.inputs.particles import Particles
from ...io.inputs.symmetry import point_group
from ...poses.checking import MovedClass
from ...poses.consensus import Consensus
from ...poses.odd_phase_sign import SIGN_Z

_MOST_NAMED = 5  # micrographs
_LEAST_MAGNIFICATION = 0.0005  # which would be printed as 0.0%


def about_consensus(consensus: Consensus) -> list[str]:
    return [
        *_about_failed_fits(consensus),
        *_about_odd_sign(consensus),
        *_about_twins(consensus),
        *_about_filaments(consensus),
        *_about_noticed_symmetry(consensus),
        *_about_axes(consensus),
        *_about_frames(consensus),
        *_about_magnifications(consensus),
    ]


def _about_failed_fits(consensus: Consensus) -> Iterator[str]:
    if not (fits := consensus.failed_fits):
        return
    named = ", ".join(
        f"{name} ({recorded / 1e4:.2f} µm, and its particles fit {fitted / 1e4:.2f})"
        for name, recorded, fitted in fits[:_MOST_NAMED]
    )
    more = f", and {len(fits) - _MOST_NAMED:,} more that run.json lists" * (len(fits) > _MOST_NAMED)
    done = (
        "Too few are sound for a finding."
        if consensus.ctf_failed
        else f"Their {len(consensus.left_out):,} particles were left out, and have no state."
    )
    yield (
        f"The defocus is wrong for {len(fits):,} of the micrographs of {consensus.posed.stack.name}: "
        f"{named}{more}. {done} Fit their CTFs again."
    )


def _about_odd_sign(consensus: Consensus) -> Iterator[str]:
    stack, z = consensus.posed.stack, consensus.odd_sign_z
    if not isinstance(stack, Particles) or stack.odd_phase_sign is None:
        return
    if stack.odd_phase_sign == -1:
        yield (
            f"The beam tilt and trefoil of {stack.name} were taken with the opposite of their usual sign, "
            f"which cryoSPARC does not document. The particles favour that by {z:.0f} standard errors."
        )
    elif z < SIGN_Z:
        yield (
            f"The beam tilt and trefoil of {stack.name} were taken with their usual sign, which cryoSPARC "
            "does not document, and these particles could not confirm. It matters only at high resolution."
        )


def _about_magnifications(consensus: Consensus) -> Iterator[str]:
    if (calibration := consensus.posed.calibration) is None:
        return
    (first, *others), ratios = (
        consensus.input.conditions.names,
        calibration.magnifications[1:] / calibration.magnifications[0],
    )
    sizes = [
        f"{ratio - 1:+.1%} in {name}"
        for name, ratio in zip(others, ratios)
        if abs(ratio - 1) >= _LEAST_MAGNIFICATION
    ]
    if sizes:
        yield (
            f"The molecule's size differs from that in {first}: {', '.join(sizes)}. That is most of what "
            "differs, so it was taken for an error of the pixel size, and not for a state. The maps are not "
            "corrected for it: refine the magnification of each optics group."
        )


def _about_twins(consensus: Consensus) -> Iterator[str]:
    stack, particles = consensus.posed.stack, int(consensus.owners.max()) + 1
    if repeats := len(np.unique(stack.image_ids())) - particles:
        yield (
            f"{repeats:,} of the images of {stack.name} are duplicates: each shows the same particle as "
            f"another, so there are {particles:,} particles. Such twins were kept in one fold and one half. "
            "They inflate a refinement's resolution, so remove them before you refine again."
        )


def _about_filaments(consensus: Consensus) -> Iterator[str]:
    if (filaments := filament_codes(stack := consensus.posed.stack)) is not None:
        yield (
            f"{stack.name} holds helical segments, of {filaments.max() + 1:,} filaments, each of which was "
            "kept in one fold and one half. Filaments are seen only from the side, so one change, as of "
            "twist, may show as several states or motions."
        )


def about_unused_symmetry(consensus: Consensus) -> Iterator[str]:
    """For a finding of several states."""
    if len(consensus.group) == 1 and (near := consensus.near_symmetry()) is not None and near.confused:
        yield (
            f"The map of {consensus.posed.stack.name} nearly has the symmetry {near.name}, which was not "
            "used. A refinement may have posed particles by it, and then one change in a subunit passes for "
            f"several states. Compare a run with --symmetry {near.name}."
        )


def _about_noticed_symmetry(consensus: Consensus) -> Iterator[str]:
    if (near := consensus.noticed) is not None:
        yield (
            f"The map nearly has the symmetry {near.name}, which keeps {near.kept:.0%} of its shape. One "
            f"image cannot tell those poses apart, so all were weighed, as with --symmetry {near.name}. "
            "--symmetry C1 turns that off."
        )


def _about_axes(consensus: Consensus) -> Iterator[str]:
    name, checked = consensus.posed.stack.name, consensus.checked
    if checked.axes is not None:
        traces = np.einsum("gij,hij->gh", point_group(consensus.input.symmetry), consensus.group)
        if traces.max(axis=0).min() < 3 - 1e-4:
            yield (
                f"The symmetry axes of {name} are not where {consensus.input.symmetry} has them. They were "
                "found from the particles and used as they lie: see symmetry_axes in run.json. Before RELION "
                "applies this symmetry, align the map with relion_align_symmetry."
            )
    if checked.centre_px is not None:
        yield (
            f"The symmetry axes of {name} miss the centre of the box by "
            f"{_length(consensus, checked.centre_px)}. The particles and any mask were centred on them, so "
            "the maps lie that far from the refinement's."
        )


def _about_frames(consensus: Consensus) -> Iterator[str]:
    if classes := consensus.checked.classes:
        yield (
            f"{consensus.posed.stack.name} seems to join refinements whose maps lie differently. They were "
            f"brought into one frame: {'; '.join(_describe(consensus, each) for each in classes)}. Make any "
            "mask on this run's mean.mrc. particles.star keeps the poses as they were given."
        )


def _describe(consensus: Consensus, moved: MovedClass) -> str:
    turn, hand = moved.move.turn, np.sign(np.linalg.det(moved.move.turn))
    angle_deg = np.degrees(np.arccos(np.clip((hand * np.trace(turn) - 1) / 2, -1, 1)))
    who = f"{moved.particles:,} particles " + (f"of {moved.name}" if moved.name else "that no column marks")
    how = f"turned by {angle_deg:.0f}°" if hand > 0 else "given the other hand"
    return f"{who} were {how} and shifted by {_length(consensus, moved.move.shift)}"


def _length(consensus: Consensus, vector_px: np.ndarray) -> str:
    unit = "px" if consensus.posed.stack.pixel_angstrom is None else "Å"
    return f"{np.linalg.norm(vector_px) * consensus.window.frame.pixel:.1f} {unit}"
