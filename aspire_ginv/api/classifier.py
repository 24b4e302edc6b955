"""A stand-in for ASPIRE's `RIRClass2D`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..embedding.graph.search import find_neighbours
from ..embedding.image_space import ImageSpace
from ..errors import InputError
from ..io.inputs.source import SourceStack
from ..runtime.checkpoints import Checkpoints
from ..runtime.progress import reporting
from ..runtime.quiet_aspire import import_aspire
from ..runtime.threads import spans, thread_limit, thread_map
from ..settings import Settings, check_whole

import_aspire()

from aspire.classification import Class2D  # noqa: E402


class InvariantClass2D(Class2D):
    """Finds each image's nearest neighbours over rotations and mirror images, for `ClassAvgSource`.

    Args:
        src: the `ImageSource`, phase-flipped if it has a CTF.
        n_nbor: the size of each class, counting the image itself.
        group: "o2" matches mirror images, as `RIRClass2D` does, and "so2" does not.
        size, max_shift, search: as for `InvariantEmbedding`.
        seed, dtype: as for any `Class2D`.
    """

    pca_basis = None  # ClassAvgSource then aligns in a Fourier–Bessel basis of its own

    def __init__(
        self,
        src: Any,
        n_nbor: int = 100,
        *,
        group: str = "o2",
        size: int | None = None,
        max_shift: float | None = None,
        search: str = "auto",
        seed: int | None = None,
        dtype: Any = None,
    ) -> None:
        super().__init__(src, n_nbor=n_nbor, seed=seed, dtype=dtype)
        check_whole("n_nbor", n_nbor, 2)
        if n_nbor > src.n:
            raise InputError(
                f"n_nbor is {n_nbor}, but the source has only {src.n} images. Give a smaller one."
            )
        self._settings = Settings(group=group, size=size, max_shift=max_shift, search=search, seed=seed or 0)
        ImageSpace(SourceStack(src), self._settings)  # refuses bad settings now, not in classify

    def classify(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`(classes, reflections, distances)`, each `(n, n_nbor)`, with each image itself in column 0."""
        stack, settings, k = SourceStack(self.src), self._settings, self.n_nbor - 1
        space = ImageSpace(stack, settings)
        with thread_limit(None), reporting(not import_aspire().config["logging"]["tqdm_disable"].get()):
            metric = space.fit(stack, Checkpoints())[0]
            indices, squared = find_neighbours(
                metric, k, settings.search, settings.seed, Checkpoints()
            ).neighbours
            rows, columns = np.repeat(np.arange(len(stack)), k), indices.ravel()
            flags = thread_map(
                lambda span: space.align(metric, rows[span], columns[span])[1], spans(len(rows), 2**14)
            )
            mirrored = np.concatenate(list(flags)).reshape(indices.shape)
        self.classes = np.column_stack([np.arange(len(stack)), indices])
        self.reflections = np.pad(mirrored, ((0, 0), (1, 0)))
        self.distances = np.pad(np.sqrt(squared), ((0, 0), (1, 0))).astype(self.dtype)
        return self.classes, self.reflections, self.distances
