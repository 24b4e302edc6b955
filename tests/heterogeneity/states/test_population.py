"""States and positions from likelihoods whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm, spearmanr

from aspire_ginv.heterogeneity.intervals import Sampling
from aspire_ginv.heterogeneity.likelihoods import Likelihoods
from aspire_ginv.heterogeneity.states import structure
from aspire_ginv.heterogeneity.states.changes import Changes
from aspire_ginv.heterogeneity.states.gaps import gap_log_ratio
from aspire_ginv.heterogeneity.states.landscape import fit_landscape, label_basins
from aspire_ginv.heterogeneity.states.mixture import Mixture
from aspire_ginv.heterogeneity.states.paths import Path
from aspire_ginv.heterogeneity.states.points import grow_mixture
from aspire_ginv.heterogeneity.states.population import Population, _by_falling_share
from aspire_ginv.heterogeneity.states.shares import estimate_shares
from aspire_ginv.heterogeneity.states.structure import find_structure
from aspire_ginv.heterogeneity.states.tables import share_table
from aspire_ginv.heterogeneity.states.wording import finding
from aspire_ginv.heterogeneity.thresholds import GAP_LOG_RATIO

N = 3000


def seen(z, rng):
    """Through noise of about 1, which differs from particle to particle."""
    n, m = z.shape
    slices = rng.normal(size=(n, 6 * m, m)) / np.sqrt(6 * m)
    values = slices @ z[:, :, None] + rng.normal(size=(n, 6 * m, 1))
    grams, overlaps = slices.swapaxes(1, 2) @ slices, (slices.swapaxes(1, 2) @ values)[..., 0]
    return Likelihoods(grams[:, None].astype("f4"), overlaps[:, None].astype("f4"))


def changes(kinds):
    """A lump for each mode, which moves, or is compositional."""
    places = np.moveaxis(np.indices((20, 20, 20)), 0, -1)
    centres = np.array([[5, 5, 5], [14, 14, 5], [5, 14, 14]])[: len(kinds)]
    lumps = [np.exp(-((places - centre) ** 2).sum(axis=-1) / 6) for centre in centres]
    modes = [
        np.gradient(lump, axis=0) / 100 if kind == "moves" else lump / 50 for lump, kind in zip(lumps, kinds)
    ]
    return Changes(np.sum(lumps, axis=0).astype("f4"), np.stack(modes, axis=-1).astype("f4"))


def population_of(z, rng, kinds=None, count=None):
    likelihoods = seen(z - z.mean(axis=0), rng)
    found = find_structure(likelihoods, changes(kinds or ["moves"] * z.shape[1]))
    population = Population.fit(
        likelihoods, np.eye(z.shape[1]), found, count, sampling := Sampling.independent(len(z))
    )
    findings = dict(zip(population.finding_names, population.findings(likelihoods).T))
    return population.counted(findings, sampling), findings


def shares_of(likelihoods, mixture, states):
    sampling = Sampling.independent(likelihoods.particles)
    return share_table(sampling, estimate_shares(likelihoods, [mixture], states, sampling))


@pytest.mark.parametrize(
    "basis", [[[1, 1], [0, 0]], [[1, 0], [0, 0]], [[1, 1], [0, 1e-4]], [[300, 0], [0, 300]], [[0, 0], [0, 0]]]
)
@pytest.mark.parametrize("states", [False, True])
def test_modes_that_are_equal_or_empty_or_free_of_noise_end_no_run(basis, states):
    rng = np.random.default_rng(0)
    z = rng.choice([-3.0, 3.0], (300, 2)) if states else rng.uniform(-4, 4, (300, 2))
    likelihoods = seen(z * max(np.max(basis), 1), rng).of(np.array(basis) / max(np.max(basis), 1))
    basis = likelihoods.noise_basis()
    structure = find_structure(likelihoods.of(basis), changes(["moves"] * 2))
    population = Population.fit(likelihoods, basis, structure, None, Sampling.independent(len(z)))
    assert population.states["share"].sum() == pytest.approx(1)
    assert np.isfinite(population.findings(likelihoods)).all()


@pytest.mark.parametrize("signs, count", [([1, -1], 1), ([-1, 1], 2)])
def test_beside_a_motion_only_states_that_keep_the_symmetry_are_claimed(signs, count):
    rng = np.random.default_rng(0)
    z = np.column_stack([rng.uniform(-5, 5, 1500), rng.choice([0, 5], 1500)])
    one = seen(z * np.where(rng.random((1500, 1)) < 0.5, 1, signs), rng)
    mates = Likelihoods(*(np.concatenate(parts, axis=1) for parts in zip(one, one.of(np.diag(signs)))))
    mixture = find_structure(mates, changes(["moves", "compositional"])).mixture
    assert mates.breaks_symmetry and (len(mixture.points), len(mixture.paths)) == (count, 1)


@pytest.mark.parametrize("modes", [1, 3, 11])
def test_blurred_terms_are_the_gaussian_integral_of_each_mate(modes):
    rng = np.random.default_rng(0)
    factors, roots = rng.normal(size=(19, 2, modes, modes + 2)), rng.normal(size=(modes, modes))
    grams, overlaps, scatter = (
        factors @ factors.swapaxes(2, 3),
        rng.normal(size=(19, 2, modes)),
        roots @ roots.T,
    )
    found = Likelihoods(grams.astype("f4"), overlaps.astype("f4")).blurred(scatter).values
    widening = np.eye(modes) + grams @ scatter
    shrunk = np.linalg.solve(widening, overlaps[..., None])[..., 0]
    constant = ((overlaps @ scatter * shrunk).sum(axis=2) - np.linalg.slogdet(widening)[1]) / 2
    wanted = np.dstack([shrunk, np.linalg.solve(widening, grams).reshape(19, 2, -1), constant])
    np.testing.assert_allclose(found, wanted, atol=2e-3)


def test_a_blurred_likelihood_is_a_wider_gaussian():
    rng = np.random.default_rng(0)
    likelihoods, nodes, scatter = (
        seen(rng.normal(size=(5, 2)), rng),
        rng.normal(size=(4, 2)),
        np.diag([0.5, 2]),
    )
    found = likelihoods.blurred(scatter).table(nodes)
    for gram, overlap, row in zip(likelihoods.grams[:, 0], likelihoods.overlaps[:, 0], found):
        density = multivariate_normal(np.linalg.solve(gram, overlap), np.linalg.inv(gram) + scatter).pdf(
            nodes
        )
        np.testing.assert_allclose(row, density / density.sum(), rtol=1e-3)


def test_the_bic_gives_as_many_points_as_there_are():
    rng, true = np.random.default_rng(0), np.array([[-6.0, 0], [0, 5], [5, -2]])
    start = Mixture(np.zeros((1, 2)), (), np.ones(1), *np.zeros((2, 2, 2)))
    found = grow_mixture(seen(true[np.arange(1500) % 6 // 3 + (np.arange(1500) % 6 == 5)], rng), start)
    order = np.argsort(found.points[:, 0])
    np.testing.assert_allclose(found.points[order], true, atol=0.2)
    np.testing.assert_allclose(found.weights[order], [1 / 2, 1 / 3, 1 / 6], atol=0.01)
    assert len(grow_mixture(seen(np.zeros((1500, 2)), rng), start).points) == 1


def test_the_gap_between_two_exact_points_costs_one_peak_its_width():
    """One peak is best at one point, with a plateau over the 11 cells out to the other."""
    n, points = 200, np.array([[-100.0], [100]])
    pair = Mixture(points, (), np.full(2, 0.5), *np.zeros((2, 1, 1)))
    (ratio,) = gap_log_ratio(seen(points[np.arange(n) % 2], np.random.default_rng(0)), pair, [(0, 1)])
    assert ratio == pytest.approx(n / 2 * np.log(10), abs=0.5)
    rng = np.random.default_rng(0)
    near = replace(pair, points=points / 50)
    assert gap_log_ratio(seen(rng.uniform(-4, 4, (N, 1)), rng), near, [(0, 1)]) < GAP_LOG_RATIO


def test_occupancy_is_one_for_a_loss_and_none_for_a_motion():
    change, (nothing, moved, lost) = changes(["moves", "goes"]), np.vstack([np.zeros(2), np.eye(2)])
    assert change.occupancy(nothing, -50 * lost) == pytest.approx(1, abs=0.25)
    assert not change.is_compositional(-moved, moved)
    phases = np.pi / 4 * np.indices((24, 24, 24), "f4")[0]  # a shifted wave changes where it is 0
    assert Changes(np.cos(phases), np.sin(phases)[..., None]).occupancy(-moved[:1], moved[:1]) < 0.05


def test_the_shortest_tree_first_gives_the_groups_of_all_pairs(monkeypatch):
    rng = np.random.default_rng(0)
    z = rng.uniform(-3, 3, (N, 3)) + [16, 0, 0] * (np.arange(N) % 2)[:, None]
    likelihoods = seen(z, rng)
    points = Mixture(z[:20], (), np.full(20, 1 / 20), *np.zeros((2, 3, 3))).fitted(likelihoods, 8, free=False)
    for dense in (0, np.inf):
        monkeypatch.setattr(structure, "_DENSE", dense)
        links = structure._links(likelihoods, changes(["moves"] * 3), points)[1]
        assert structure._linked_groups(links, 20).tolist() == [0, 1] * 10


def test_the_loss_of_a_buried_part_is_compositional_by_its_one_sign():
    squares = ((np.indices((24, 24, 24), "f4") - 12) ** 2).sum(axis=0)
    lump, shell, ends = (
        np.exp(-squares / 2),
        np.exp(-((squares**0.5 - 5) ** 2) / 2),
        (-np.ones(1), np.ones(1)),
    )
    lost, moved = (Changes(shell, mode[..., None]) for mode in (lump, np.gradient(lump, axis=0)))
    assert lost.occupancy(*ends) < 0.1 and lost.skew(*ends) > 0.99 and lost.is_compositional(*ends)
    assert moved.skew(*ends) < 0.3 and not moved.is_compositional(*ends)


def test_the_interval_of_distinct_states_is_binomial():
    points, shares = np.array([[-20.0], [20]]), np.array([0.7, 0.3])
    likelihoods = seen(points[(np.arange(N) % 10 >= 7).astype(int)], np.random.default_rng(0))
    table = shares_of(likelihoods, Mixture(points, (), shares, *np.zeros((2, 1, 1))), np.arange(2))
    np.testing.assert_allclose(
        table["share_high"] - table["share_low"], 2 * 1.96 * (0.21 / N) ** 0.5, rtol=0.02
    )


def test_what_lies_on_a_border_widens_the_interval():
    rng, cells = np.random.default_rng(0), 20
    mixture = Mixture(
        np.zeros((1, 1)),
        (Path(np.linspace(-900, 900, 8)[:, None], False, cells),),
        np.full((1, cells), 1 / cells),
        *np.zeros((2, 1, 1)),
    )
    likelihoods = seen(mixture.nodes[np.arange(N) % cells], rng)
    table = shares_of(likelihoods, mixture, np.arange(cells) // 10)
    deviations = np.arcsin(2 * table["share_high"] - 1) / 1.96 / 2
    np.testing.assert_allclose(deviations, (0.25 / N + (2 / cells) ** 2) ** 0.5, rtol=0.01)


def test_the_intervals_of_overlapping_states_hold():
    rng, holding = np.random.default_rng(0), 0
    start = Mixture(np.array([[-1.0], [1]]), (), np.full(2, 0.5), *np.zeros((2, 1, 1)))
    for _ in range(40):
        likelihoods = seen(2.8 * (rng.random((1000, 1)) < 0.3) - 1, rng)
        table = shares_of(likelihoods, start.fitted(likelihoods, 15, free=False), np.arange(2))
        holding += table["share_low"][1] < 0.3 < table["share_high"][1]
    assert holding >= 36 and table["share_high"][1] - table["share_low"][1] < 0.12


def test_a_landscape_undoes_the_noise_and_its_band_holds():
    rng, cells = np.random.default_rng(0), np.linspace(-8, 8, 61)
    true = 0.6 * norm.pdf(cells, -2.5, 1.1) + 0.4 * norm.pdf(cells, 2.5, 1.1)
    true /= true.sum()
    holding = []
    for _ in range(12):
        noisy = rng.choice(cells, 8000, p=true) + rng.normal(size=8000)
        landscape = fit_landscape(norm.pdf(noisy[:, None], cells).astype("f4"), (61,), (False,))
        low, high = landscape.band()
        holding.append(((low <= true) & (true <= high))[true > 1e-3].mean())
    blurred = np.bincount(np.abs(noisy[:, None] - cells).argmin(axis=1), minlength=61) / 8000
    assert np.abs(landscape.shares - true).sum() < 0.5 * np.abs(blurred - true).sum()
    assert np.mean(holding) > 0.9
    assert label_basins(landscape, (False,), 8000, 0.5).max() == 1
    energies = landscape.free_energy_kt(8000)
    assert np.isnan(energies[[0, -1]]).all() and energies[30] == pytest.approx(
        np.log(true.max() / true[30]), abs=0.4
    )


@pytest.mark.parametrize("reach", [2.5, 6, 30])
def test_an_even_swing_is_one_state_and_one_position(reach):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, N)
    population, findings = population_of(reach * np.column_stack([x, 0.2 * x**2]), rng)
    assert finding(population, 2, None) == "One state. One continuous motion: position_1."
    true = (x - x.mean()) / x.std() * np.sign(spearmanr(x, findings["position_1"]).statistic)
    if reach < 10:  # or the bend's own length shows
        assert (
            0.9 < (np.abs(findings["position_1"] - true) < 1.96 * findings["position_1_error"]).mean() < 0.98
        )


@pytest.mark.parametrize("apart", [5, 40])
def test_peaks_are_states_along_one_position(apart):
    rng = np.random.default_rng(0)
    peak = rng.choice(3, N, p=[0.5, 0.15, 0.35])
    population, findings = population_of(apart * (peak + rng.normal(0, 0.14, N))[:, None], rng)
    assert population.closed == [False]
    np.testing.assert_allclose(population.states["share"], np.bincount(peak)[[0, 2, 1]] / N, atol=0.015)
    right = findings["state"] == np.array([1, 3, 2])[peak]
    assert right.mean() > 0.94 and findings["state_probability"].mean() == pytest.approx(
        right.mean(), abs=0.015
    )


@pytest.mark.parametrize("width", [0, 0.075])
def test_states_on_a_bend_have_a_position_only_if_they_are_wide(width):
    rng = np.random.default_rng(0)
    angle = rng.choice([0, 1.3, 2.6], 3 * N, p=[0.5, 0.35, 0.15]) + rng.normal(0, width, 3 * N)
    population, _ = population_of(12 * np.column_stack([np.cos(angle), np.sin(angle)]), rng)
    assert len(population.states["share"]) == 3 and len(population.closed) == (width > 0)


@pytest.mark.parametrize("amplitudes", [[4], [4.3, 3, 1.8]])
def test_a_motion_that_its_modes_foreshorten_has_no_states_at_its_ends(amplitudes):
    rng = np.random.default_rng(0)
    angle = rng.uniform(0.1, np.pi - 0.1, (8000, 1))
    population, _ = population_of(amplitudes * np.cos(angle * np.arange(1, len(amplitudes) + 1)), rng)
    assert population.closed == [False] and len(population.states["share"]) == 1


def test_a_ring_is_one_closed_position():
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, N)
    population, findings = population_of(5 * np.column_stack([np.cos(angle), np.sin(angle)]), rng)
    assert population.closed == [True] and len(population.states["share"]) == 1
    assert (
        max(abs(np.exp(1j * (2 * np.pi * findings["position_1"] + s * angle)).mean()) for s in (1, -1)) > 0.96
    )


@pytest.mark.parametrize("reaches", [[6, 4], [7, 5, 3.5]])
def test_each_independent_motion_has_a_position(reaches):
    rng = np.random.default_rng(0)
    z = rng.uniform(-1, 1, (N, len(reaches))) * reaches
    population, findings = population_of(z, rng)
    assert population.closed == [False] * len(reaches) and len(population.states["share"]) == 1
    assert all(abs(spearmanr(findings[f"position_{k}"], x).statistic) > 0.85 for k, x in enumerate(z.T, 1))
    assert len(population.landscape["position_2"]) == 25**2


def test_a_bent_surface_is_two_motions_and_no_ring():
    rng = np.random.default_rng(0)
    x, y = rng.choice(np.linspace(-1, 1, 9), (2, 3 * N))
    population, findings = population_of(np.column_stack([4 * x, 3.4 * y, 4.3 * x**2]), rng)
    assert population.closed == [False, False] and len(population.states["share"]) == 1
    assert all(abs(spearmanr(findings[f"position_{k}"], t).statistic) > 0.85 for k, t in ((1, x), (2, y)))


@pytest.mark.parametrize("apart", [2.5, 9])
def test_a_compositional_change_is_two_states_beside_a_motion(apart):
    rng = np.random.default_rng(0)
    x, bound = rng.uniform(-1, 1, N), rng.random(N) < 0.3
    population, findings = population_of(np.column_stack([6 * x, apart * bound]), rng, ["moves", "goes"])
    assert population.closed == [False] and abs(spearmanr(findings["position_1"], x).statistic) > 0.93
    np.testing.assert_allclose(population.states["share"], [0.7, 0.3], atol=0.04)


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("kind", ["moves", "goes"])
def test_a_count_can_be_asked_for(kind, count):
    rng = np.random.default_rng(0)
    z = rng.uniform(0, 8, (1000, 1)) if kind == "moves" else 6.0 * rng.integers(2, size=(1000, 1))
    population, findings = population_of(z, rng, [kind], count)
    assert len(population.states["share"]) == count and population.states["share"].sum() == pytest.approx(1)
    assert population.states["particles"].sum() == 1000 and findings["state"].max() <= count


def test_states_past_the_limit_join_their_nearest():
    weights, nothing = np.linspace(2, 1, 63), np.zeros((1, 1))
    mixture = Mixture(np.arange(63.0)[:, None], (), weights / weights.sum(), nothing, nothing)
    np.testing.assert_array_equal(_by_falling_share(mixture, np.arange(63), 10**5), np.arange(63).clip(0, 31))
