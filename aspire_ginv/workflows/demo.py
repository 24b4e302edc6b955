"""The demo: `motion` on a channel whose subunits switch, then each kernel on a hinge."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import spearmanr

from .. import __version__
from ..embedding.pipeline import Job
from ..io.inputs.particles import read_particles
from ..io.outputs.folder import OutputFolder
from ..io.outputs.results import result_names
from ..report.figure import import_matplotlib
from ..report.pictures import write_comparison
from ..runtime.checkpoints import Checkpoints
from ..runtime.progress import stage_seconds
from ..settings import Settings
from ..simulate.channel import COUPLING_KT, LIFT_DEG, SYMMETRY, simulate_channels
from ..simulate.files import write_channels, write_simulation
from ..simulate.projections import simulate_images
from .embed import stage_embedding
from .motion import motion_to_folder
from .opening import Input, RunOptions
from .run_record import PICTURE_NAMES

FIGURE_NAME = "demo.png"
_IMAGES, _SNR = 1000, 0.4  # noisy, yet the molecule can be seen in the figure
_PARTICLES, _SIZE_PX, _VIEWS_SNR = 2000, 96, 0.4  # few, small and fairly clean, so that it takes a minute
_TITLES = {
    "euclidean": "Euclidean (control)",
    "min": "Minimum",
    "integral": "Integral",
    "bispectrum": "Bispectrum",
}


def write_demo(output: Path, overwrite: bool) -> Iterator[str]:
    """Yields a line of news at each step."""
    common = {"inputs": [], "fingerprint": f"demo {__version__}", "overwrite": overwrite}
    import_matplotlib()  # before ASPIRE does, which would write to the home folder
    yield from _find_motion(output / "motion", common)
    yield from _compare_kernels(output, common)


def _find_motion(output: Path, common: dict[str, Any]) -> Iterator[str]:
    names = ["particles.mrcs", "refined.star", "model.pdb", "truth.csv"]
    with OutputFolder(output / "input", names=names, **common) as stack:
        if not stack.finished:
            yield (
                f"Simulating {_PARTICLES:,} particles at SNR {_VIEWS_SNR}, of a channel of three subunits "
                "whose lids may each be up."
            )
            write_channels(simulate_channels(_PARTICLES, _SIZE_PX, _VIEWS_SNR), stack.staging)
            stack.publish()
    path, options = output / "input" / "refined.star", RunOptions(overwrite=common["overwrite"])
    stage_seconds().clear()
    settings = Settings(motion=True, symmetry=SYMMETRY, model=path.with_name("model.pdb"))
    yield from motion_to_folder(Input(path, read_particles(path)), settings, output, options)
    up = np.loadtxt(path.with_name("truth.csv"), delimiter=",", skiprows=1)[:, 1:]
    yield (
        f"In truth, {up.mean():.1%} of the lids are up, by {LIFT_DEG:.0f}°, and two neighbours that agree "
        f"gain {COUPLING_KT} kT."
    )


def _compare_kernels(output: Path, common: dict[str, Any]) -> Iterator[str]:
    """Write the stack, the minimum kernel's result and the figure."""
    names = [*result_names(None), "particles.star", *PICTURE_NAMES, FIGURE_NAME]
    stack_folder = output / "input"
    with OutputFolder(output, names=names, **common) as folder:
        if folder.finished:
            yield f"{output} holds the demo already."
            return
        yield f"Simulating {_IMAGES:,} images of an idealised Glucagon at SNR {_SNR}."
        simulation = simulate_images(_IMAGES, snr=_SNR)
        with OutputFolder(
            stack_folder, names=["particles.mrcs", "particles.star", "truth.csv"], **common
        ) as stack:
            write_simulation(simulation, stack.staging)
            stack.publish()
        path = stack_folder / "particles.mrcs"
        data, panels = Input(path, read_particles(path)), {}
        for kernel, title in _TITLES.items():
            stage_seconds().clear()
            embedding = Job(data.items, Settings(kernel), str(data.path)).run(Checkpoints())
            if kernel == "min":
                stage_embedding(folder, data, Settings(kernel), embedding)
            score = abs(spearmanr(embedding.coordinates[:, 0], simulation.torsion_deg).statistic)
            panels[f"{title}: {score:.2f}"] = embedding.coordinates[:, :2]
            yield f"{title}: rank correlation of phi_1 with the true torsion is {score:.3f}"
        write_comparison(
            folder.staging / FIGURE_NAME,
            panels,
            simulation.torsion_deg,
            "true torsion (degrees)",
            simulation.images[:8],
        )
        folder.publish()
