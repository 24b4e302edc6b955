"""Warnings about the input itself, whatever is then done with it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...images.ctf_check import check_ctf
from ...images.rings import RingSample, inverted_share, sample_rings
from ...io.inputs.particles import Particles
from ...io.inputs.stack import Stack
from ...labels import first_rows
from ...runtime.progress import stage
from ...settings import SMALLEST_SIZE_PX

_FEWEST_FRINGES = 4.5  # across the box, at the CTF's first zero. Ordinary boxes hold 8 or more.


def about_input(items: Stack | np.ndarray) -> Iterator[str]:
    if not isinstance(items, Stack):
        return
    if isinstance(items, Particles):
        yield from items.warnings
        if not items.table.columns:
            yield (
                f"{items.name} has no CTF, so none was corrected. If the images have one, give their "
                "STAR or .cs file."
            )
    if items.pixel_angstrom is None and np.ptp(items.box_px):
        yield (
            "The boxes differ and no pixel size is recorded, so all pixels were taken to be of one size, "
            f"and the central {items.box_px.min()} px were used."
        )
    distinct, _ = first_rows(items.image_ids())
    if len(distinct) < len(items):
        yield (
            f"{items.name} is expanded, as by symmetry: its {len(items):,} rows name {len(distinct):,} "
            "images. Where poses are not used, each image is embedded once, and its rows share the result."
        )
    if items.box_px.min() >= SMALLEST_SIZE_PX:
        with stage("checks"):
            sample = sample_rings(items, distinct)
            found = [*_about_contrast(items, sample), *_about_ctf(items, sample)]
        yield from found


def _about_contrast(stack: Stack, sample: RingSample) -> Iterator[str]:
    if share := inverted_share(sample, stack.ctf and stack.ctf.take(sample.rows)):
        yield (
            f"{stack.name} seems to hold images of both signs: about {share:.0%} have the opposite contrast, "
            "which the coordinates may show. Invert one of the merged sets, or record it in blob/sign."
        )


def _about_ctf(stack: Stack, sample: RingSample) -> Iterator[str]:
    if (fit := check_ctf(stack, sample)) is None:
        return
    advice = "if the stack was binned after its table was written, give --pixel-size."
    merit = f"its fit's own figure of merit is only {fit.merit:.2g}"
    if fit.factor is not None and fit.factor != 1:
        best = float(f"{fit.pixel_angstrom * fit.factor:.2g}")
        cause = "the images' spectrum does not fit their CTF, and "
        cause += merit if fit.poor else f"fits best at about {best:g} Å"
    elif fit.factor is None and sample.field < _FEWEST_FRINGES * fit.first_zero_angstrom:
        cause = (
            f"the box is {sample.field:.3g} Å wide, far too small for a CTF whose first zero is at "
            f"{fit.first_zero_angstrom:.0f} Å"
        )
    elif fit.factor is None and fit.poor:
        cause = f"the images show no Thon rings that confirm their CTF, and {merit}"
    else:
        return
    suspects = "defocus or the pixel size" if fit.poor else "pixel size or the defocus"
    yield (
        f"The {suspects} of {stack.name} may be wrong. At the {fit.pixel_angstrom:.4g} Å that was used, "
        f"{cause}. Check the micrographs' CTF fits; or {advice}"
    )
