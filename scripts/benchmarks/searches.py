"""The package's approximate search beside FAISS and pynndescent, on one stack's denoised coefficients.

Needs `pip install faiss-cpu pynndescent`. Compilation is not timed.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import faiss
import numba
import numpy as np
from pynndescent import NNDescent

from aspire_ginv import read_particles
from aspire_ginv.embedding.graph.search import exact_rows, find_neighbours
from aspire_ginv.embedding.images.model import DenoisingModel
from aspire_ginv.embedding.kernels.bispectrum import bispectrum_features
from aspire_ginv.embedding.kernels.minimum import RotationMetric
from aspire_ginv.embedding.kernels.steerable import as_real, frequency_blocks
from aspire_ginv.images.frame import choose_frame
from aspire_ginv.runtime.checkpoints import Checkpoints
from aspire_ginv.runtime.threads import spans, thread_map

from .measuring import describe_machine, simulate_views
from .scoring import true_directions, view_score

K = 30


def with_cells(metric: RotationMetric) -> np.ndarray:
    return find_neighbours(metric, K, "approximate", 0, Checkpoints()).neighbours.indices


def with_faiss(metric: RotationMetric, candidates: int = 300) -> np.ndarray:
    """Candidates by 128 principal components of O(2) invariants, re-ranked by the exact distance."""
    n, blocks = len(metric), frequency_blocks(metric.frequencies)
    strongest = np.concatenate([np.arange(block.stop)[block][:3] for block in blocks[:10]])

    def invariants(span: slice) -> np.ndarray:
        a = metric.coefficients[span]
        pairs = [(a[:, block, None] * a[:, None, block].conj()).real.reshape(len(a), -1) for block in blocks]
        triples = bispectrum_features(a[:, strongest], metric.frequencies[strongest])
        # Roots bring the products back to the scale of the coefficients.
        return np.hstack(
            [
                a[:, blocks[0]].real,
                *(np.sign(p) * np.sqrt(np.abs(p)) / 3 for p in pairs),
                np.cbrt(triples.real) / 6,
            ]
        )

    features = np.vstack(list(thread_map(invariants, spans(n, 500))), dtype=np.float32)
    index = faiss.index_factory(features.shape[1], f"PCA128,IVF{int(np.sqrt(n))},Flat")
    index.train(features[:20_000])
    index.add(features)
    faiss.extract_index_ivf(index).nprobe = 16
    found = index.search(features, candidates)[1].clip(0)

    def rerank(span: slice) -> np.ndarray:
        rows = np.arange(n)[span, None].repeat(candidates, axis=1)
        distances = metric.edges(metric, rows.ravel(), found[span].ravel()).reshape(rows.shape)
        return np.take_along_axis(
            found[span], np.argsort(np.where(found[span] == rows, np.inf, distances))[:, :K], 1
        )

    return np.vstack(list(thread_map(rerank, spans(n, 256))))


def one_pair_distance(metric: RotationMetric) -> Any:
    """The invariant distance on a grid of 4 angles a frequency, compiled for one pair at a time."""
    starts, count = metric.starts, 2 * len(metric.starts)
    phase = np.outer(np.arange(len(starts) - 1), np.linspace(0, np.pi, count))
    cos, sin = np.cos(phase).astype(np.float32), np.sin(phase).astype(np.float32)

    @numba.njit(fastmath=True)
    def distance(a: np.ndarray, b: np.ndarray) -> float:
        sums = np.zeros((4, count), np.float32)
        for ell in range(len(starts) - 1):
            rr = ii = ri = ir = np.float32(0)
            for k in range(2 * starts[ell], 2 * starts[ell + 1], 2):
                rr = rr + a[k] * b[k]
                ii = ii + a[k + 1] * b[k + 1]
                ri = ri + a[k] * b[k + 1]
                ir = ir + a[k + 1] * b[k]
            for j in range(count):
                sums[0, j] += (rr + ii) * cos[ell, j]
                sums[1, j] += (ri - ir) * sin[ell, j]
                sums[2, j] += (rr - ii) * cos[ell, j]
                sums[3, j] += (ri + ir) * sin[ell, j]
        best = np.float32(-1)
        for j in range(count):
            best = max(best, sums[0, j] + abs(sums[1, j]), sums[2, j] + abs(sums[3, j]))
        return max(2 - 2 * best, 0)

    return distance


def with_pynndescent(metric: RotationMetric, distance: Any) -> np.ndarray:
    index = NNDescent(as_real(metric.coefficients), metric=distance, n_neighbors=K + 1, random_state=0)
    return index.neighbor_graph[0][:, 1:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stack", nargs="?", type=Path, help="centred particles; default: 100,000 simulated")
    stack = parser.parse_args().stack
    print(describe_machine())
    with tempfile.TemporaryDirectory() as name:
        stack = stack or simulate_views(Path(name), 100_000)
        particles, directions = read_particles(stack), true_directions(stack)
        model, coded = DenoisingModel.fit(particles, choose_frame(particles, None), 0, 0, Checkpoints())
    metric = RotationMetric(coded.coefficients, model.frequencies, mirrors=True)
    true = exact_rows(metric, np.arange(1000), K).indices
    descent = partial(with_pynndescent, distance=one_pair_distance(metric))
    for name, search in (("cells", with_cells), ("FAISS", with_faiss), ("pynndescent", descent)):
        search(metric.take(slice(2000)))
        start = time.perf_counter()
        found = search(metric)
        seconds = time.perf_counter() - start
        recall = (true[:, :, None] == found[:1000, None]).any(axis=2).mean()
        score = np.nan if directions is None else view_score(found, directions)
        print(f"{name}: {seconds:.1f} s, recall {recall:.3f}, view score {score:.3f}", flush=True)


if __name__ == "__main__":
    main()
