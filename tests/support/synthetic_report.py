"""Made-up reports: particles on an arc, whose pictures show a hinge."""

import numpy as np

from aspire_ginv.report.content import THUMBNAIL_LIMIT, THUMBNAIL_SIZE, Report, Strip, Thumbnails
from aspire_ginv.report.motion import MapMovie, MotionView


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


def make_motion(components=1):
    """One ball that stays, and one that passes it."""
    maps = np.array([balls((-5, 0, 0), (5, y, 0)) for y in np.linspace(-5, 5, 6)])
    movie = MapMovie(2, np.linspace(-1, 1, 6), maps)
    follows = {"view": np.array([0.9, 0.02]), "defocus": np.array([np.nan, 0.1])}
    return MotionView(components, "<b>A verdict</b>", maps.mean(0), maps.var(0), 5.0, [movie], follows)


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
