"""The compiled loop that draws the states of g subunits, where there are too many patterns to list."""

from __future__ import annotations

import numpy as np

from ..runtime.jit import compiled, inlined


@inlined
def _uniform(state: np.ndarray) -> float:
    """Steele's SplitMix64, whose `(1,)` state the caller holds, so that threads do not change the draws."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (state[0] ^ (state[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.float64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


@compiled
def draw_patterns(
    fields: np.ndarray,
    pairs: np.ndarray,
    by_count: np.ndarray,
    partners: np.ndarray,
    starts: np.ndarray,
    seeds: np.ndarray,
    burn: int,
    draws: np.ndarray,
) -> None:
    """Fill `(n, t, g)` draws of s, by Gibbs sampling from `(n, g)` starts.

    `log p(s) = Σⱼ fields[j, sⱼ] + Σⱼ<ₗ pairs[j, sⱼ, l, sₗ] + by_count[how many sⱼ are not 0]`, for
    `(n, g, k)` fields and `(n, g, k, g, k)` pairs that are 0 where j = l. Either may have one row for all.
    Subunits that overlap in projection can only trade states together, so each is drawn with one of its
    `(n, g, 2)` partners. A sweep takes every other subunit. The first `burn` are not kept.
    """
    g, k = fields.shape[1:]
    local, odds, state = np.empty((g, k), np.float32), np.empty(k * k, np.float32), np.empty(1, np.uint64)
    for i in range(len(draws)):
        pair, partner, s = pairs[i % len(pairs)], partners[i % len(pairs)], starts[i].copy()
        state[0], changed = seeds[i], 0
        for j in range(g):
            changed += s[j] != 0
            for a in range(k):
                local[j, a] = fields[i % len(fields), j, a]
                for other in range(g):
                    local[j, a] += pair[j, a, other, s[other]]
        for sweep in range(burn + draws.shape[1]):
            for j in range(sweep % 2, g, 2):
                mate = partner[j, sweep // 2 % 2]
                old, old_mate = s[j], s[mate]
                changed -= (old != 0) + (old_mate != 0)
                top, total = np.float32(-1e30), np.float32(0)
                for a in range(k):
                    for b in range(k):
                        own = (
                            local[j, a] - pair[j, a, mate, old_mate] + local[mate, b] - pair[j, old, mate, b]
                        )
                        odds[a * k + b] = own + pair[j, a, mate, b] + by_count[changed + (a != 0) + (b != 0)]
                        top = max(top, odds[a * k + b])
                for both in range(k * k):
                    total += np.exp(max(odds[both] - top, np.float32(-30)))
                    odds[both] = total
                cut, both = _uniform(state) * total, 0
                while both < k * k - 1 and odds[both] < cut:
                    both += 1
                for moved, new in ((j, both // k), (mate, both % k)):
                    changed += new != 0
                    if new != s[moved]:
                        for other in range(g):
                            for a in range(k):
                                local[other, a] += (
                                    pair[moved, new, other, a] - pair[moved, s[moved], other, a]
                                )
                        s[moved] = new
            if sweep >= burn:
                for j in range(g):
                    draws[i, sweep - burn, j] = s[j]
