"""The demo: one simulated stack, embedded with each kernel."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from scipy.stats import spearmanr

from .. import __version__
from ..embedding.pipeline import Job
from ..inputs.particles import read_particles
from ..outputs.folder import OutputFolder
from ..outputs.results import result_names
from ..report.figure import import_matplotlib
from ..report.pictures import write_comparison
from ..runtime.checkpoints import Checkpoints
from ..settings import Settings
from ..simulate.files import write_simulation
from ..simulate.projections import simulate_images
from .embed import PICTURE_NAMES, stage_result
from .opening import Input

FIGURE_NAME = "demo.png"
_IMAGES, _SNR = 1000, 0.4
_TITLES = {
    "euclidean": "Euclidean (control)",
    "min": "Minimum",
    "integral": "Integral",
    "bispectrum": "Bispectrum",
}


def write_demo(output: Path, overwrite: bool, seconds: dict[str, float]) -> Iterator[str]:
    """Write the stack, the minimum kernel's result and the figure. Yields a line of news at each step."""
    names, stack_folder = (
        [*result_names(None), "particles.star", *PICTURE_NAMES, FIGURE_NAME],
        output / "input",
    )
    common: Any = {"inputs": [], "fingerprint": f"demo {__version__}", "overwrite": overwrite}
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
