"""Made-up reports: particles on an arc, whose pictures show a hinge."""

import numpy as np

from aspire_ginv.report.content import THUMBNAIL_LIMIT, THUMBNAIL_SIZE, Report, Strip, Thumbnails
from aspire_ginv.report.motion import MapMovie, MotionView
from aspire_ginv.report.sharp import MapQuality, SharpResults


def hinges(angles_rad):
    """(m, s, s) images of a fixed blob and of one that swings round it."""
    grid = np.linspace(-1, 1, THUMBNAIL_SIZE, dtype=np.float32)

    def blobs(x, y):
        down, across = (np.exp(-20 * (grid - np.float32(c)[:, None]) ** 2) for c in (y, x))
        return down[:, :, None] * across[:, None, :]

    return blobs([0], [0]) + blobs(0.6 * np.cos(angles_rad), 0.6 * np.sin(angles_rad))


def make_report(n, dims=8, groups=None, pictures=True):
    rng = np.random.default_rng(n)
    angle = rng.uniform(0, np.pi, n)
    coordinates = np.cos(angle[:, None] * np.arange(1, dims + 1)).astype(np.float32)
    coordinates += 0.12 * rng.standard_normal((n, dims), dtype=np.float32)
    labels = [""] if groups is None else np.unique(groups).tolist()
    report = Report(
        title="particles.star",
        coordinates=coordinates,
        outlier_score=rng.gamma(2, 0.5, n),
        columns={"angle": angle, "half": np.where(angle < np.pi / 2, "open", "closed")},
        groups=groups,
        spectra={label: (i + 1) * 1e-3 * np.arange(1, dims + 1) ** 2 for i, label in enumerate(labels)},
        settings={"kernel": "min", "neighbors": np.int64(30), "plain": False, "seconds": {"search": 1.25}},
        stack_id="0123456789ab",
    )
    if pictures:
        indices = rng.permutation(n)[:THUMBNAIL_LIMIT]
        clean = hinges(angle[indices])
        noise = rng.standard_normal(clean.shape, dtype=np.float32)
        report.thumbnails = Thumbnails(indices, clean + 0.5 * noise, clean + 0.08 * noise)
        steps = np.linspace(np.pi, 0, 8)
        frames = hinges(steps) + 0.03 * noise[0]
        report.strips = [Strip(label, k, np.cos(steps), frames) for label in labels for k in (1, 2, 3)]
    return report


def balls(*centres, size=24):
    """A [z, y, x] map of soft balls at (x, y, z) voxels from its middle, which halve at a radius of 3."""
    grid = np.moveaxis(np.indices((size,) * 3)[::-1], 0, -1) - (size - 1) / 2
    return sum(1 / (1 + np.exp(2 * (np.linalg.norm(grid - centre, axis=-1) - 3))) for centre in centres)


def make_motion(n, shares=(0.7, 0.3), closed=(False,)):
    """One ball stays, one passes it along y, and one along z with a second motion. State 2 has one more."""
    rng = np.random.default_rng(0)
    findings = {"state": rng.choice(len(shares), n, p=shares).astype(np.float32) + 1}
    findings["state"][::50] = np.nan
    states = {
        "state": np.arange(1, len(shares) + 1),
        "share": np.array(shares),
        "share_low": np.array(shares) - 0.02 * (len(shares) > 1),
        "share_high": np.array(shares) + 0.02 * (len(shares) > 1),
        "particles": np.array([(findings["state"] == k + 1).sum() for k in range(len(shares))]),
        "purity": np.full(len(shares), 0.9),
    }
    movies, axes = [], {}
    for k, circle in enumerate(closed):
        findings[f"position_{k + 1}"] = np.float32(rng.random(n) if circle else rng.standard_normal(n))
        axes[f"position_{k + 1}"] = np.arange(0.5, 20) / 20 if circle else np.linspace(-3, 3, 25 - 4 * k)
        maps = np.array([balls((-5, 0, 0), (5, way * (k == 0), way * k)) for way in np.linspace(-5, 5, 6)])
        movies.append(MapMovie(np.arange(0.5, 6) / 6 if circle else np.linspace(-1, 1, 6), maps))
    state_maps = np.array([balls((-5, 0, 0), (5, 0, 0), *[(0, 0, 7)][:k]) for k in range(len(shares))])
    every = np.concatenate([state_maps, *(movie.maps for movie in movies)])
    modes = len(shares) - 1 + len(closed)
    return MotionView(
        states,
        _bell_landscape(axes) if closed else None,
        list(closed),
        findings,
        every.mean(axis=0),
        every.var(axis=0),
        5.0,
        120.0,
        "Å",
        {"version": "1.2.3", "symmetry": "C1", "modes": modes, "masked": False, "statesGiven": False},
        movies,
        state_maps if len(shares) > 1 else None,
        ["the states", "position 1"],
        {"the view": np.array([0.9, 0.02]), "defocus": np.array([np.nan, 0.1])},
    )


def _bell_landscape(axes):
    cells = {name: grid.ravel() for name, grid in zip(axes, np.meshgrid(*axes.values(), indexing="ij"))}
    energy = sum((k + 1) * values**2 for k, values in enumerate(cells.values())) / 2
    share = np.exp(-energy) / np.exp(-energy).sum()
    bands = {"share": share, "share_low": 0.8 * share, "share_high": 1.25 * share}
    return cells | bands | {"free_energy_kt": np.where(energy < 3, energy, np.nan)}


def make_sharp(states=2):
    """For `make_motion`: the ball at +x is body 2, and turns about z through the other."""
    frequencies = np.linspace(0, 0.1, 13)
    names = [*(f"state_{k + 1}" for k in range(states)), "body_2"]
    sharp = SharpResults(degrees={1: (2, 14.0)})
    sharp.qualities = [
        MapQuality(name, 12.0 + k, 0.143, frequencies, 1 - frequencies * (10 + k))
        for k, name in enumerate(names)
    ]
    sharp.state_maps = {k + 1: balls((-5, 0, 0), (5, 0, 0), *[(0, 0, 7)][:k]) for k in range(states)}
    for quality, volume in zip(sharp.qualities, sharp.state_maps.values()):
        quality.volume, quality.local = volume, np.broadcast_to(np.linspace(8.0, 20, 24), volume.shape)
    sharp.combined, sharp.regions = sharp.state_maps[1], np.tile(1 + (np.arange(24) >= 12), (24, 24, 1))
    moves = {
        "turn_sd_deg": 14.0,
        "shift_sd_angstrom": 0.5,
        "explained": 0.93,
        "axis": [0, 0, 1],
        "point": [-25, 0, 0],
        "copies": 1,
        "fullCircle": False,
        "twoWays": False,
    }
    sharp.bodies = [{"body": 1, "mass_share": 0.6, "axis": None}, {"body": 2, "mass_share": 0.4, **moves}]
    return sharp


def wide_columns(n):
    """40 columns, nearly all of which are costly to store."""
    rng = np.random.default_rng(0)
    columns = {f"number_{i}": rng.random(n, dtype=np.float32) for i in range(37)}
    columns["class"] = rng.integers(1, 9, n)
    micrographs = np.array(
        [f"Extract/job012/Movies/{i:x}.mrcs" for i in rng.integers(2**40, size=3000)], object
    )
    columns["micrograph"] = micrographs[rng.integers(3000, size=n)]
    columns["image"] = np.array([f"{i:07d}@{name}" for i, name in enumerate(columns["micrograph"])], object)
    return columns
