"""The hot loop of a mixture: Gaussian scatter integrated out of `LANES` likelihoods at a time."""

from __future__ import annotations

import numpy as np

from ..runtime.jit import compiled
from .simd import LANES, fma, load, load_one, splat, store, transpose


@compiled
def integrate_roots(terms: np.ndarray, roots: np.ndarray) -> None:
    """In place, for `(n, m + m² + 1)` rows of overlaps b, grams G and a constant, and `(r, m)` roots.

    A standard normal along a root v goes out thus: with h = G v and d = 1 + vᵀh, G loses h hᵀ / d, b loses
    h vᵀb / d, and the constant gains (vᵀb)² / 2d − log(d) / 2.
    """
    (n, width), m, zero = terms.shape, roots.shape[1], splat(0.0)
    lanes, h = np.zeros((width, LANES), np.float32), np.empty((m + 1, LANES), np.float32)
    products = np.empty(LANES)  # of d, which may outgrow single precision
    for first in range(0, n if len(roots) else 0, LANES):
        count = min(LANES, n - first)
        squares = width // LANES * LANES if count == LANES else 0
        for k in range(0, squares, LANES):
            transpose(terms, first * width + k, width, lanes, k * LANES, LANES)
        for lane in range(LANES):
            products[lane] = 1
            for k in range(squares, width):
                lanes[k, lane] = terms[first + min(lane, count - 1), k]
        for root in roots:
            along, d = zero, splat(1.0)
            for a in range(m):
                total, row = zero, (m + a * m) * LANES
                for b in range(m):
                    total = fma(load(lanes, row + b * LANES), load_one(root, b), total)
                store(h, a * LANES, total)
                along, d = (
                    fma(load(lanes, a * LANES), load_one(root, a), along),
                    fma(total, load_one(root, a), d),
                )
            for a in range(m):
                share, row = zero - load(h, a * LANES) / d, (m + a * m) * LANES
                store(lanes, a * LANES, fma(share, along, load(lanes, a * LANES)))
                for b in range(m):
                    store(
                        lanes, row + b * LANES, fma(share, load(h, b * LANES), load(lanes, row + b * LANES))
                    )
            store(lanes, (width - 1) * LANES, load(lanes, (width - 1) * LANES) + along * along / (d + d))
            store(h, m * LANES, d)
            for lane in range(LANES):
                products[lane] *= h[m, lane]
        for lane in range(LANES):
            lanes[width - 1, lane] -= np.log(products[lane]) / 2
        for k in range(0, squares, LANES):
            transpose(lanes, k * LANES, LANES, terms, first * width + k, width)
        for lane in range(count):
            for k in range(squares, width):
                terms[first + lane, k] = lanes[k, lane]
