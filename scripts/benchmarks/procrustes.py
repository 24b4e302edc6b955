"""All-pairs Procrustes distances on the 246 atoms of Glucagon, against batched `numpy.linalg.svd`.

Both sides work out every one of the n x n pairs in float64. NumPy threads only its matrix product.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable

import numpy as np

from aspire_ginv.embedding.points.metrics import point_metric
from aspire_ginv.runtime.threads import spans, thread_count, thread_limit, thread_map
from aspire_ginv.simulate.point_sets import simulate_points

TARGET_RATIO = 15
TARGET_ERROR = 1e-4


def with_numpy(points: np.ndarray) -> np.ndarray:
    """`(n, n)` least squared distances over SO(3), from one matrix product and one SVD a batch."""
    n, atoms, _ = points.shape
    centred = points - points.mean(axis=1, keepdims=True)
    norms = np.square(centred).sum(axis=(1, 2))
    axes = centred.swapaxes(1, 2).reshape(n, 3, atoms).copy()
    squared = np.add.outer(norms, norms)
    for rows in spans(n, 64):
        products = axes[rows].reshape(-1, atoms) @ axes.reshape(-1, atoms).T
        covariances = products.reshape(-1, 3, n, 3).swapaxes(1, 2)
        values = np.linalg.svd(covariances, compute_uv=False)
        values[..., 2] *= np.sign(np.linalg.det(covariances))
        squared[rows] -= 2 * values.sum(axis=2)
    return squared


def with_package(points: np.ndarray) -> np.ndarray:
    metric = point_metric(points, kernel="min", mirrors=False)
    return np.vstack(list(thread_map(lambda rows: metric.take(rows).tile(metric), spans(len(metric), 256))))


def best_of(repeats: int, job: Callable[[], np.ndarray]) -> tuple[np.ndarray, float, float]:
    """The result, and the least wall and CPU seconds."""
    seconds = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        result = job()
        seconds.append((time.perf_counter() - wall, time.process_time() - cpu))
    wall, cpu = np.min(seconds, axis=0)
    return result, wall, cpu


def main(arguments: list[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=2000, help="number of point sets")
    parser.add_argument("--threads", type=int, help="default: every CPU that this job was given")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args(arguments)
    points = simulate_points(options.n, snr=10).points
    with thread_limit(options.threads):
        print(f"{options.n:,} sets of {points.shape[1]} atoms, threads: {thread_count()}")
        with_package(points[:8])  # compiles
        expected, *slow = best_of(options.repeats, lambda: with_numpy(points))
        found, *fast = best_of(options.repeats, lambda: with_package(points))
    for name, (wall, cpu) in (("numpy.linalg.svd", slow), ("aspire-ginv", fast)):
        print(f"{name:18}{options.n**2 / wall / 1e6:7.2f} M pairs/s ({wall:.2f} s, {cpu:.2f} s of CPU)")
    ratio, error = slow[0] / fast[0], np.abs(found - expected).max() / expected.mean()
    print(f"speed ratio {ratio:.1f} (target {TARGET_RATIO} or more), {slow[1] / fast[1]:.1f} by CPU time")
    print(f"largest difference {error:.1e} of the mean squared distance (target {TARGET_ERROR:.0e} or less)")
    return {"ratio": ratio, "error": error}


if __name__ == "__main__":
    main()
