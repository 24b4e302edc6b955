"""The demo: one view of a hinge under each kernel, and then the 3D movie of a molecule in all views."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import spearmanr

from .. import __version__
from ..embedding.pipeline import Job
from ..inputs.particles import read_particles
from ..outputs.folder import OutputFolder
from ..outputs.results import read_result, result_names
from ..report.figure import import_matplotlib
from ..report.pictures import write_comparison
from ..runtime.checkpoints import Checkpoints
from ..settings import Settings
from ..simulate.all_views import simulate_all_views
from ..simulate.files import write_simulation
from ..simulate.projections import simulate_images
from .embed import PICTURE_NAMES, embed_to_folder, stage_result
from .movie import write_movie
from .opening import Input

FIGURE_NAME = "demo.png"
MOVIE_PATH = Path("motion/movie/frames.gif")
_IMAGES, _SNR = 1000, 0.4
_PARTICLES, _VIEWS_SNR = 5000, 0.1
_TITLES = {
    "euclidean": "Euclidean (control)",
    "min": "Minimum",
    "integral": "Integral",
    "bispectrum": "Bispectrum",
}


def write_demo(output: Path, overwrite: bool, seconds: dict[str, float]) -> Iterator[str]:
    """Yields a line of news at each step."""
    common = {"inputs": [], "fingerprint": f"demo {__version__}", "overwrite": overwrite}
    yield from _compare_kernels(output, common, seconds)
    yield from _find_motion(output / "motion", common, seconds)


def _find_motion(output: Path, common: dict[str, Any], seconds: dict[str, float]) -> Iterator[str]:
    names = ["particles.mrcs", "particles.star", "refined.star", "truth.csv"]
    with OutputFolder(output / "input", names=names, **common) as stack:
        if not stack.finished:
            yield f"Simulating {_PARTICLES:,} particles of a moving molecule at SNR {_VIEWS_SNR}."
            write_simulation(simulate_all_views(_PARTICLES, snr=_VIEWS_SNR, max_shift=3), stack.staging)
            stack.publish()
    seconds.clear()
    path = output / "input" / "refined.star"
    embed_to_folder(
        Input(path, read_particles(path)), Settings(motion=True), output, None, common["overwrite"], seconds
    )
    states = np.genfromtxt(path.with_name("truth.csv"), delimiter=",", names=True)["state"]
    score = abs(spearmanr(read_result(output).coordinates[:, 0], states).statistic)
    yield f"With --motion, phi_1 ranks the true states at {score:.3f}"
    with OutputFolder(output / "movie", names=["frames.gif", "frames.cxc"], **common) as movie:
        if not movie.finished:
            write_movie(output, movie.staging / "frames.mrc", "phi_1", None, None, None, None, False)
            movie.publish()


def _compare_kernels(output: Path, common: dict[str, Any], seconds: dict[str, float]) -> Iterator[str]:
    """Write the stack, the minimum kernel's result and the figure."""
    names = [*result_names(None), "particles.star", *PICTURE_NAMES, FIGURE_NAME]
    stack_folder = output / "input"
    with OutputFolder(output, names=names, **common) as folder:
        if folder.finished:
            yield f"{output} holds the demo already."
            return
        yield f"Simulating {_IMAGES:,} images of an idealised Glucagon at SNR {_SNR}."
        import_matplotlib()  # before ASPIRE does, which would write to the home folder
        simulation = simulate_images(_IMAGES, snr=_SNR)
        with OutputFolder(
            stack_folder, names=["particles.mrcs", "particles.star", "truth.csv"], **common
        ) as stack:
            write_simulation(simulation, stack.staging)
            stack.publish()
        path = stack_folder / "particles.mrcs"
        data, panels = Input(path, read_particles(path)), {}
        for kernel, title in _TITLES.items():
            seconds.clear()
            embedding = Job(data.items, Settings(kernel), str(data.path)).run(Checkpoints())
            if kernel == "min":
                stage_result(folder, data, Settings(kernel), embedding, None, seconds)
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
