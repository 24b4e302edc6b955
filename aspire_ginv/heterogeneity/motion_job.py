"""An embedding by state, from start to end."""

from __future__ import annotations

import numpy as np

from ..embedding.graph.given import place_states
from ..embedding.pipeline import Embedding, Job, Part
from ..errors import InputError
from ..io.inputs.stack import Stack
from ..runtime.checkpoints import Checkpoints
from ..runtime.memory import require_memory
from ..runtime.progress import stage
from ..settings import Settings
from .motion_space import SAMPLE_BYTES, MotionSpace

_BASE_BYTES = 5e8  # the interpreter, its libraries and the compiled code
_VOXEL_BYTES = 500  # two halves' sums on a grid of eight times the voxels, and the work of solving them
_EDGE_BYTES = 50  # a neighbour's index, distance, angle and shift, and their copies in the search


class MotionJob:
    """As `pipeline.Job`: the constructor checks, and `run` works."""

    def __init__(self, items: Stack | np.ndarray, settings: Settings, name: str) -> None:
        if not isinstance(items, Stack):
            raise InputError(f"--motion is for particle images, and {name} holds none. Leave it out.")
        self.items, n = items, len(items)
        self.space = MotionSpace(items, settings, settings.components_for(n, name) if n >= 4 else 1)
        self.k = settings.neighbours_for(n)
        each = self.space.item_bytes + _EDGE_BYTES * self.k + 50 * self.space.dimensions
        require_memory(
            _BASE_BYTES + min(SAMPLE_BYTES, 2e4 * n) + n * each + _VOXEL_BYTES * self.space.frame.size_px**3,
            f"--motion on the {n:,} rows of {name}",
            "Give a smaller --size, or embed a subset.",
        )

    def run(self, checkpoints: Checkpoints) -> Embedding:
        space = self.space
        space.fit(self.items, checkpoints)
        coordinates = space.placed.coordinates
        scores = space.model.junk.scores(space.placed.statistics).astype(np.float32)
        with stage("search"):
            placement = place_states(coordinates, space.graph.eigenvalues, scores, self.k)
        parts = [Part("", np.arange(len(scores)), placement)]
        return Embedding(space, placement.metric, parts, coordinates, scores)


def job_for(
    items: Stack | np.ndarray, settings: Settings, name: str, labels: np.ndarray | None = None
) -> Job | MotionJob:
    if not settings.motion:
        return Job(items, settings, name, labels)
    if labels is not None:
        raise InputError(
            "--motion puts all particles on one scale, so --by contradicts it. Leave --by out, or select "
            "one group and embed that."
        )
    return MotionJob(items, settings, name)
