"""The paper's convergence experiment on SO(3)/SO(2).

f(R) = cos β(R) has Laplacian 1 at the identity. The error of (4/ε) L_RW f there falls as ε^-0.5
with the minimum and integral kernels, and in the limit as ε^-0.75 with the Euclidean kernel.

The group elements are evenly spaced. One more curve draws them at random, as the paper does, which
adds a Monte Carlo error to the integral that grows as ε shrinks.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from aspire_ginv import Group, distance_matrix, kernel_matrix
from aspire_ginv.runtime.threads import thread_map

from .reproduction import KERNEL_TITLES, parse_options, print_markdown, save

EPSILONS = 0.006 * 10 ** (np.arange(-2, 13) / 7)
FIT_RANGES = {
    "min": (0.006, 0.06),
    "integral": (0.006, 0.06),
    "integral (random elements)": (0.006, 0.06),
    "euclidean": (0.03, 0.23),
}
EVEN, TRIVIAL = Group.cyclic(200, dimensions=3), Group([np.eye(3)])
NEGLIGIBLE = 20  # a point more than this many ε away has a weight under 3e-9


def trial(n: int, rng: np.random.Generator) -> np.ndarray:
    """`(kernels, epsilons)` estimates of the Laplacian from one sample, whose first point is the identity."""
    sample = Rotation.from_quat(rng.standard_normal((n, 4))).as_matrix()
    sample[0] = np.eye(3)
    f = sample[:, 2, 2]
    angles = rng.uniform(0, 2 * np.pi, len(EVEN) // 2)
    random = Group(Rotation.from_rotvec(np.outer(np.r_[angles, -angles], [0, 0, 1])).as_matrix())
    least = distance_matrix(sample[:1], sample, kernel="min", group=EVEN)[0]
    euclidean = distance_matrix(sample[:1], sample, kernel="min", group=TRIVIAL)[0]
    estimates = np.empty((len(FIT_RANGES), len(EPSILONS)))
    for column, epsilon in enumerate(EPSILONS):
        near = least < NEGLIGIBLE * epsilon
        integrals = [
            kernel_matrix(sample[:1], sample[near], epsilon=epsilon, kernel="integral", group=group)[0]
            for group in (EVEN, random)
        ]
        weights = np.array([np.exp(-least[near] / epsilon), *integrals, np.exp(-euclidean[near] / epsilon)])
        estimates[:, column] = 4 / epsilon * (f[0] - weights @ f[near] / weights.sum(axis=1))
    return estimates


def fit_slopes(errors: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Log-log slopes of the mean of `(trials, kernels, epsilons)` errors, with bootstrap standard errors."""
    resampled = np.array([rng.choice(errors, len(errors)).mean(axis=0) for _ in range(200)])
    rows = []
    for index, (kernel, (low, high)) in enumerate(FIT_RANGES.items()):
        used = np.clip(EPSILONS, 0.999 * low, 1.001 * high) == EPSILONS
        means = np.vstack([errors.mean(axis=0)[index], resampled[:, index]])[:, used]
        slopes = np.polyfit(np.log(EPSILONS[used]), np.log(means).T, 1)[0]
        rows.append((kernel, *EPSILONS[used][[0, -1]], slopes[0], slopes[1:].std()))
    return pd.DataFrame(rows, columns=["kernel", "fit_from", "fit_to", "slope", "slope_standard_error"])


def draw(table: pd.DataFrame) -> Figure:
    figure = Figure((6.5, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.set(xscale="log", yscale="log", xlabel="ε", ylabel="mean error of (4/ε) L f at the identity")
    for kernel, rows in table.groupby("kernel", sort=False):
        label = f"{KERNEL_TITLES.get(str(kernel), kernel)}, slope {rows.slope.iloc[0]:.3f}"
        (line,) = axes.plot(rows.epsilon, rows.error, lw=1, label=label)
        band = rows.error - rows.error_95, rows.error + rows.error_95
        axes.fill_between(rows.epsilon, *band, color=line.get_color(), alpha=0.25, lw=0)
        used = rows[rows.epsilon.between(rows.fit_from, rows.fit_to)]
        axes.plot(used.epsilon, used.error, "o", ms=4, color=line.get_color())
    axes.legend(title="dots: the points fitted; bands: 95%", frameon=False, loc="lower left", fontsize=9)
    return figure


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    options = parse_options(__doc__, arguments)
    n, trials = 10_000, 30 if options.quick else 1000
    rng = np.random.default_rng(options.seed)
    errors = np.abs(np.array(list(thread_map(partial(trial, n), rng.spawn(trials)))) - 1)
    slopes = fit_slopes(errors, rng)
    table = pd.MultiIndex.from_product([list(FIT_RANGES), EPSILONS], names=["kernel", "epsilon"]).to_frame(
        False
    )
    table["error"] = errors.mean(axis=0).ravel()
    table["error_95"] = 1.96 * errors.std(axis=0).ravel() / np.sqrt(trials)
    table = table.merge(slopes)
    save("convergence", table, draw(table), options.output)
    print_markdown(slopes)
    return table


if __name__ == "__main__":
    main()
