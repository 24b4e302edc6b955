"""The lowest eigenvectors of the random-walk Laplacian `I - D⁻¹W`."""

from __future__ import annotations

import itertools
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh, lobpcg

from ...runtime.progress import progress
from ...runtime.threads import serial_blas

_DENSE_UP_TO = 600  # rows, for which LAPACK is quick and cannot fail to converge
_LANCZOS_HOPS = 70  # Lanczos takes steps in proportion to the graph's length
_LANCZOS_RESTARTS = 40  # past these it has stalled, and multigrid takes over
_MULTIGRID_STEPS = 200  # a bound on the time; what is still rough then gets a warning
_TOLERANCE = 1e-2  # of a residual; relative to the largest eigenvalue asked for, which may be 1e-10


class Spectrum(NamedTuple):
    eigenvalues: np.ndarray  # (m,), rising
    eigenvectors: np.ndarray  # (n, m), each with a mean square of 1
    converged: bool


def part_labels(weights: Any) -> np.ndarray:
    """`(n,)` the connected part of each node, numbered from the largest down."""
    if scipy.sparse.issparse(weights):
        labels = connected_components(weights, directed=False)[1]
    else:  # SciPy would make a copy several times the size of the table
        labels = np.full(len(weights), -1)
        while labels.min() < 0:
            part, waiting = labels.max() + 1, [int(labels.argmin())]
            labels[waiting] = part
            while waiting:
                reached = np.flatnonzero((weights[waiting.pop()] > 0) & (labels < 0))
                labels[reached] = part
                waiting += reached.tolist()
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]


def lowest_eigenvectors(weights: Any, self_weights: np.ndarray, labels: np.ndarray, m: int) -> Spectrum:
    """The `m < n` eigenvectors after the constant one.

    `weights` is symmetric with a zero diagonal, dense or CSR, and is used up. The diagonal comes
    apart, in `self_weights`, as `1 - W/D` would lose every digit where it dominates. A graph in several
    parts (`labels`) has more zero eigenvalues; their eigenvectors each set one part against the rest.
    """
    n, parts = len(labels), int(labels.max()) + 1
    links = np.asarray(weights.sum(axis=1)).ravel()
    degrees = links + self_weights
    found: list[tuple[float, np.ndarray | slice, np.ndarray]] = []
    for part in range(min(parts - 1, m)):
        inside, later = labels == part, labels > part
        found.append((0.0, slice(None), later / degrees[later].sum() - inside / degrees[inside].sum()))
    converged = True
    for part in range(parts if parts <= m else 0):
        rows = np.flatnonzero(labels == part)
        if (count := min(m - parts + 1, len(rows) - 1)) > 0:
            block = weights if parts == 1 else weights[rows][:, rows]
            spectrum = _connected(block, links[rows], degrees[rows], count)
            found += [
                (value, rows, vector) for value, vector in zip(spectrum.eigenvalues, spectrum.eigenvectors.T)
            ]
            converged &= spectrum.converged
    found = sorted(found, key=lambda item: item[0])[:m]
    vectors = np.zeros((n, m))
    for column, (_, support, vector) in enumerate(found):
        vectors[support, column] = vector / np.abs(vector).max()
    # The third moment fixes the sign, whatever the order of the rows.
    vectors *= np.where((vectors**3).sum(axis=0) < 0, -1, 1) / np.sqrt((vectors**2).mean(axis=0))
    return Spectrum(np.array([value for value, _, _ in found]), vectors, converged)


def _connected(weights: Any, links: np.ndarray, degrees: np.ndarray, m: int) -> Spectrum:
    """Solve the symmetric problem `D^-½ (D - W) D^-½`, scaled so that its spectrum lies in [0, 2]."""
    scale = (links / degrees).max()
    root = np.sqrt(degrees)
    factors, diagonal = 1 / (root * np.sqrt(scale)), links / degrees / scale
    constant = root / np.linalg.norm(root)
    converged = True
    if scipy.sparse.issparse(weights) and len(root) > max(_DENSE_UP_TO, 6 * m):
        weights.data *= -np.repeat(factors, np.diff(weights.indptr)) * factors[weights.indices]
        values, vectors, converged = _sparse(weights + scipy.sparse.diags(diagonal), constant, m)
    else:
        laplacian = weights.toarray() if scipy.sparse.issparse(weights) else weights
        laplacian *= -factors
        laplacian *= factors[:, None]
        np.fill_diagonal(laplacian, diagonal)
        values, vectors = _dense(laplacian, constant, m)
    return Spectrum(np.maximum(values, 0) * scale, vectors / root[:, None], converged)


def _dense(laplacian: np.ndarray, constant: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray]:
    if len(constant) > max(4 * _DENSE_UP_TO, 6 * m) and (found := _lanczos(laplacian, constant, m)):
        return found
    for row, level in zip(laplacian, constant):  # a row at a time, to spare memory
        row += 3 * level * constant  # lifts the constant vector out of the way
    return scipy.linalg.eigh(laplacian.T, subset_by_index=(0, m - 1), overwrite_a=True, check_finite=False)


def _sparse(laplacian: Any, constant: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray, bool]:
    # Neighbours that are close in memory make each product several times faster.
    order = reverse_cuthill_mckee(laplacian, symmetric_mode=True)
    laplacian, constant = laplacian[order][:, order], constant[order]
    with serial_blas():
        found = _lanczos(laplacian, constant, m) if _hops(laplacian) <= _LANCZOS_HOPS else None
        values, vectors = found or _multigrid(laplacian, constant, m)
    residual = np.linalg.norm(laplacian @ vectors - vectors * values, axis=0).max()
    return values, vectors[np.argsort(order)], bool(residual <= max(_TOLERANCE * values.max(), 1e-12))


def _hops(graph: Any) -> int:
    """From node 0 to the node furthest from it. In Cuthill–McKee order, that is about the graph's length."""
    order, parents = breadth_first_order(graph, 0)
    node, count = order[-1], 0
    while node != 0:
        node, count = parents[node], count + 1
    return count


def _lanczos(laplacian: Any, constant: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Quick where the graph is well knit; None where it is long and thin."""
    start = np.random.default_rng(0).standard_normal(laplacian.shape[0])
    steps = iter(progress(itertools.count(), "Finding eigenvectors"))

    def step(x: np.ndarray) -> np.ndarray:
        next(steps)
        return 2 * (x - constant * (constant @ x)) - laplacian @ x

    walk = LinearOperator(laplacian.shape, step, dtype=float)
    try:
        values, vectors = eigsh(
            walk, m, which="LA", v0=start, ncv=max(40, 3 * m), maxiter=_LANCZOS_RESTARTS, tol=1e-10
        )
    except ArpackNoConvergence:
        return None
    return 2 - values[::-1], vectors[:, ::-1]


def _multigrid(laplacian: Any, constant: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray]:
    """LOBPCG with an algebraic multigrid preconditioner, whose step count barely grows with the graph."""
    import pyamg

    n = len(constant)
    shifted = scipy.sparse.csr_matrix(laplacian + 1e-13 * scipy.sparse.identity(n))
    # Local weighting avoids a randomly started estimate of the spectral radius.
    levels = pyamg.smoothed_aggregation_solver(
        shifted,
        constant[:, None],
        smooth=("jacobi", {"weighting": "local"}),
        improve_candidates=None,
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
        max_coarse=300,
    )
    cycle, rounds = levels.aspreconditioner(), iter(progress(itertools.count(), "Finding eigenvectors"))

    def precondition(block: np.ndarray) -> np.ndarray:
        next(rounds)
        return cycle @ (block - np.outer(constant, constant @ block))

    vectors = np.random.default_rng(0).standard_normal((n, m + 2))  # two spare, for a cluster cut at m
    tolerance = 1e-10
    for steps in (4, _MULTIGRID_STEPS):  # a rough pass shows how small the eigenvalues are
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the caller checks the residuals
            values, vectors = lobpcg(
                laplacian,
                vectors,
                M=precondition,
                Y=constant[:, None],
                tol=tolerance,
                maxiter=min(steps, _MULTIGRID_STEPS),
                largest=False,
            )
        tolerance = max(1e-13, 0.02 * _TOLERANCE * np.sort(values)[m - 1])
    order = np.argsort(values)[:m]
    return values[order], vectors[:, order]
