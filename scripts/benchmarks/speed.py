"""Speed beside a peer, in one run: the pair kernel, the search, reading, and whole processes."""

from __future__ import annotations

import argparse
import tempfile
from functools import partial
from pathlib import Path

import mrcfile
import numpy as np

from aspire_ginv import read_particles
from aspire_ginv.embedding.graph.search import find_neighbours
from aspire_ginv.embedding.images.model import DenoisingModel
from aspire_ginv.embedding.kernels.basis import fourier_bessel
from aspire_ginv.embedding.kernels.minimum import RotationMetric
from aspire_ginv.embedding.kernels.steerable import energies, frequency_blocks
from aspire_ginv.images.frame import choose_frame, read_cropped, read_spectra
from aspire_ginv.runtime.checkpoints import Checkpoints
from aspire_ginv.runtime.threads import spans, thread_limit, thread_map

from .measuring import describe_machine, least_seconds, run_python, simulate_views
from .processes import against_older, against_peer

PARTS = ("command", "kernel", "search", "read")


def with_numpy(
    a: np.ndarray,
    b: np.ndarray,
    frequencies: np.ndarray,
    mirrors: bool,
    per_frequency: int = 4,
    newton: bool = False,
) -> np.ndarray:
    """Least squared distances in single precision: a GEMM for each frequency and an `irfft` for each pair."""
    blocks, best = frequency_blocks(frequencies), np.full((len(a), len(b)), -np.inf, np.float32)
    count, ells = per_frequency * len(blocks), np.arange(len(blocks), dtype=np.float32)
    phases = np.exp(2j * np.pi * np.outer(np.arange(count) / count, ells)).astype(np.complex64)
    for side in [b, b.conj()] if mirrors else [b]:
        for rows in spans(len(a), 32):
            spectra = np.stack([a[rows, block].conj() @ side[:, block].T for block in blocks], axis=-1)
            spectra[..., 0] *= 2
            values = np.fft.irfft(spectra, count)
            peaks = values.max(axis=-1) * (count / 2)
            if newton:
                spectra *= phases[values.argmax(axis=-1)]
                slope, bend = spectra.imag @ ells, np.maximum(spectra.real @ ells**2, 1e-20)
                step = np.clip(slope / bend, -np.pi / count, np.pi / count)
                peaks += step * (slope - bend * step / 2)
            np.maximum(best[rows], peaks, out=best[rows])
    return energies(a)[:, None] + energies(b) - 2 * best


def kernel(stack: Path, _: Path) -> None:
    """Every pair of up to 2,048 images, on their first 10 coefficients in each of 21 frequencies."""
    particles = read_particles(stack)
    frame = choose_frame(particles, None)
    basis = fourier_bessel(frame.size_px)
    columns = np.concatenate(
        [np.arange(block.stop)[block][:10] for block in frequency_blocks(basis.frequencies)[:21]]
    )
    a = basis.expand(read_cropped(particles, np.arange(min(len(particles), 2048)), frame))[:, columns]
    a, frequencies = a / np.sqrt(energies(a))[:, None], basis.frequencies[columns]
    metric, n = RotationMetric(a, frequencies, mirrors=False), len(a)

    def ours() -> list[np.ndarray]:
        return list(thread_map(lambda rows: metric.take(rows).tile(metric), spans(n, 256)))

    exact = with_numpy(a[:16].astype(complex), a.astype(complex), frequencies, False, 512)
    rate = n * n / least_seconds(ours, 9)
    print(f"pair kernel: {rate / 1e6:.1f} M pairs/s, mean error {np.abs(ours()[0][:16] - exact).mean():.0e}")
    # NumPy gets ever more care, until it is about as accurate. The target of 25x is for that last line.
    for per_frequency, newton in [(4, False), (4, True), (8, True), (16, True), (32, True)]:
        peer = partial(with_numpy, a[:512], a, frequencies, False, per_frequency, newton)
        theirs, error = len(a[:512]) * n / least_seconds(peer), np.abs(peer()[:16] - exact).mean()
        how = f"{per_frequency} angles a frequency{' and a Newton step' * newton}"
        print(
            f"  {rate / theirs:.0f}x NumPy with {how}: {theirs / 1e6:.2f} M pairs/s, mean error {error:.0e}"
        )
        if error < 1e-5:
            break
    square = np.ones((2048, 2048), np.float32)
    sgemm = 2 * 2048**3 / least_seconds(lambda: square @ square, 9)
    # Four real products a coefficient, and a cosine and a sine term a frequency at a quarter of the angles.
    flops = 2 * (4 * len(columns) + 2 * (frequencies[-1] + 1) ** 2)
    print(f"  {rate * flops / sgemm:.0%} of the SGEMM rate of {sgemm / 1e9:.0f} GFLOP/s")


def search(stack: Path, _: Path) -> None:
    """The 30 exact neighbours of every image over O(2), on the stack's own denoised coefficients."""
    particles = read_particles(stack)
    model, coded = DenoisingModel.fit(particles, choose_frame(particles, None), 0, 0, Checkpoints())
    a, n = coded.coefficients, len(particles)
    metric = RotationMetric(a, model.frequencies, mirrors=True)

    def ours(threads: int | None) -> None:
        with thread_limit(threads):
            find_neighbours(metric, 30, "exact", 0, Checkpoints())

    def peer() -> None:
        """Half of the table, as the pairs are symmetric, and a partial sort."""
        for rows in spans(n, 256):
            table = with_numpy(a[rows], a[rows.start :], model.frequencies, True)
            np.argpartition(table, min(30, table.shape[1] - 1))

    ours(None)
    every = least_seconds(partial(ours, None), 5)
    # In turns, because the machine's speed drifts by more than the effect.
    one, two = np.transpose(
        [[least_seconds(partial(ours, threads), 1) for threads in (1, 2)] for _ in range(9)]
    )
    theirs = least_seconds(peer, 1)
    print(f"exact search: {every:.2f} s, NumPy {theirs:.1f} s: {theirs / every:.0f}x (target 50)")
    print(f"  {a.shape[1]} coefficients in {model.frequencies[-1] + 1} frequencies")
    print(f"  two threads over one: {np.median(one / two):.2f}x, the median of nine turns (target 1.8)")
    print(f"  the turns ran from {(one / two).min():.2f}x to {(one / two).max():.2f}x")


def read(_: Path, folder: Path) -> None:
    """Read 256 px particles from the page cache, crop them to 64 px and take their spectra."""
    images = np.random.default_rng(0).standard_normal((2000, 256, 256), np.float32)
    for kind in (np.float32, np.float16):
        mrcfile.write(folder / "large.mrcs", images.astype(kind), overwrite=True)
        particles = read_particles(folder / "large.mrcs")
        frame, batches = choose_frame(particles, None), np.array_split(np.arange(2000), 16)
        seconds = least_seconds(
            lambda p=particles, f=frame, b=batches: list(thread_map(lambda rows: read_spectra(p, rows, f), b))
        )
        plain = least_seconds(lambda: mrcfile.read(folder / "large.mrcs").astype(np.float32, copy=False))
        print(f"reading and cropping 256 px {kind.__name__}: {2000 / seconds:,.0f} a second (target 1,000)")
        print(f"  {seconds / plain:.1f}x the time of mrcfile.read alone")


def _from_shared(options: argparse.Namespace, folder: Path) -> None:
    """Fill in the stacks that were not given: ribosomes that RELION projects, and the real apoferritin."""
    shared, n = options.shared.absolute(), options.n
    if options.stack is None:
        run_python(shared / "make_relion_stack.py", "centred", "--n", n, folder=folder)
        options.stack = folder / "centred/particles.mrcs"
    if options.shifted is None:
        run_python(shared / "make_moving_stack.py", "shifted", "--motion", "still", "--n", n, folder=folder)
        options.shifted = folder / "shifted/particles.star"
    options.real = options.real or shared / "data/apoferritin/particles.star"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "stack", nargs="?", type=Path, help="centred particles in one .mrcs; default: simulated"
    )
    parser.add_argument("--shifted", type=Path, help="a STAR file of particles with a CTF and offsets")
    parser.add_argument("--real", type=Path, help="the particles to run --older on; default: the stack")
    parser.add_argument("--shared", type=Path, help="the reference data's folder, which gives all three")
    parser.add_argument("--older", help="a version to compare with: a git revision, or a checkout's folder")
    parser.add_argument("--n", type=int, default=10_000, help="images to simulate where no stack is given")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args(arguments)
    print(describe_machine())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if options.shared:
            _from_shared(options, folder)
        stack = options.stack or simulate_views(folder, options.n)
        if "command" in options.only:
            if options.shifted:
                against_peer(options.shifted, folder, centred=False)
            against_peer(stack, folder, centred=True)
        if options.older:
            against_older(options.real or stack, folder, options.older)
        for part in (kernel, search, read):
            if part.__name__ in options.only:
                part(stack, folder)


if __name__ == "__main__":
    main()
