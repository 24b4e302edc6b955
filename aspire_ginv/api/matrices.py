"""The paper's matrices, with no denoising or normalising: distances, kernels and the Laplacian."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from ..embedding.graph.dense import all_pairs
from ..embedding.spaces import as_items, space_for
from ..errors import InputError
from ..runtime.checkpoints import Checkpoints
from ..runtime.memory import require_memory
from ..settings import Settings


def distance_matrix(
    X: Any, Y: Any = None, *, kernel: Any = "min", group: Any = None, size: int | None = None
) -> np.ndarray:
    """`(len(X), len(Y))` squared distances that ignore the group. `Y` defaults to `X`.

    Data and arguments are as for `InvariantEmbedding`. Images are compared inside the disc that the
    Fourier–Bessel basis covers, in the units of their sum of squared pixels.
    """
    if kernel == "integral":
        raise InputError("The integral kernel is no function of one distance. Use kernel_matrix.")
    return _table(X, Y, Settings(kernel, group, plain=True, size=size))


def kernel_matrix(
    X: Any,
    Y: Any = None,
    *,
    epsilon: float,
    kernel: Any = "min",
    group: Any = None,
    size: int | None = None,
    quadrature: int | None = None,
) -> np.ndarray:
    """`(len(X), len(Y))` weights `exp(-distance² / epsilon)`; for "integral", their Haar mean."""
    table = _table(
        X, Y, Settings(kernel, group, epsilon=epsilon, plain=True, size=size, quadrature=quadrature)
    )
    table /= -epsilon
    return np.exp(table, out=table)


def _table(X: Any, Y: Any, settings: Settings) -> np.ndarray:
    rows, columns = as_items(X, settings), None if Y is None else as_items(Y, settings)
    shape = len(rows), len(rows if columns is None else columns)
    require_memory(
        8 * shape[0] * shape[1], f"A table of {shape[0]:,} x {shape[1]:,}", "Ask for fewer rows at a time."
    )
    space = space_for(rows, settings)
    metric = space.fit(rows, Checkpoints())[0]
    other = None if columns is None else space.measure(columns)
    return all_pairs(metric, other, settings.epsilon if settings.kernel == "integral" else None)


def graph_laplacian(W: Any, epsilon: float | None = None) -> Any:
    """The random-walk Laplacian `I - D⁻¹W` of dense or sparse `(n, n)` weights.

    With `epsilon` it is scaled by `4 / epsilon`, and so tends to the operator of the paper's theorem.
    """
    Settings(epsilon=epsilon)
    sparse = scipy.sparse.issparse(W)
    W = scipy.sparse.csr_array(W, dtype=float) if sparse else np.asarray(W, float)
    if W.ndim != 2 or W.shape[0] != W.shape[1]:
        raise InputError(f"W must be a square matrix of weights, not of the shape {W.shape}.")
    degrees = W.sum(axis=1)
    if W.min() < 0 or not (np.isfinite(degrees) & (degrees > 0)).all():
        raise InputError("W must hold finite weights, none negative, and a positive one in every row.")
    diagonal = scipy.sparse.diags_array if sparse else np.diag
    links = W - diagonal(W.diagonal())  # 1 - W/D would lose every digit where the diagonal dominates
    laplacian = (diagonal(links.sum(axis=1)) - links) * ((1 if epsilon is None else 4 / epsilon) / degrees)[
        :, None
    ]
    return laplacian.tocsr() if sparse else laplacian
