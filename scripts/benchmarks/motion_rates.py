"""Each inner loop of `--motion` on one thread, as a share of the machine's SGEMM rate or memory bandwidth."""

from __future__ import annotations

import numpy as np

from aspire_ginv.heterogeneity.forward import MEAN, STILL, Columns, Gradient, Prior, infer
from aspire_ginv.images.frame import Frame
from aspire_ginv.images.masking import Background
from aspire_ginv.io.inputs.stack import ArrayStack
from aspire_ginv.poses.matching import Matcher, hemisphere
from aspire_ginv.runtime.threads import spans, thread_limit
from aspire_ginv.volumes.lattice import Lattice
from aspire_ginv.volumes.reconstruction import Backprojector
from aspire_ginv.volumes.rotations import random_rotations
from aspire_ginv.volumes.sections import Sections, by_direction
from aspire_ginv.volumes.window import Window

from .measuring import describe_machine, least_seconds

N = 2048
_CUT_FLOP = 2 * 65 * 5 * 64 * 6 + (32 + 17) * 18 * 33 * 8  # 65 lines there and back, and the waves
_FIT_FLOP = 2 * 16 * 16 + 2 * 17 * 32 + (34 * 32 + 16 * 16)  # a point: slice, correlate, insert


def random_sections(lattice: Lattice, rng: np.random.Generator) -> Sections:
    poses = random_rotations(rng, N).astype(np.float32)
    values = rng.standard_normal((N, 2 * lattice.count), np.float32).view(np.complex64)
    return Sections(values, np.ones(values.shape, np.float32), poses[by_direction(poses)])


def main() -> None:
    rng = np.random.default_rng(0)
    square = np.ones((2000, 2000), np.float32)
    long = np.ones(2**26, np.float32)
    print(describe_machine())
    flops, copied = 2 * 2000**3 / least_seconds(lambda: square @ square), np.empty_like(long)
    bandwidth = 2 * long.nbytes / least_seconds(lambda: np.copyto(copied, long))
    print(f"SGEMM {flops / 1e9:.0f} GFLOP/s, copying {bandwidth / 1e9:.0f} GB/s")

    def show(name: str, job: object, work: float, rate: float) -> float:
        seconds = least_seconds(job) / N
        unit = "SGEMM" if rate is flops else "the bandwidth"
        print(f"{name}: {1e6 * seconds:.1f} µs a particle, {work / seconds / rate:.0%} of {unit}")
        return seconds

    window = Window.tight(Frame(64, 1, 1), Background(32), 16)
    stack, lattice = ArrayStack(rng.standard_normal((N, 64, 64), np.float32)), window.lattice
    batches = [stack.take(np.arange(N)[span]) for span in spans(N, 128)]
    seconds = show(
        "Preparing sections",
        lambda: [window.extract(batch, np.zeros((len(batch), 3, 3))) for batch in batches],
        _CUT_FLOP,
        flops,
    )
    print(f"  and {4 * 64**2 / seconds / bandwidth:.0%} of the bandwidth")

    sections = random_sections(lattice, rng)
    maps = rng.standard_normal((34,) * 3 + (8,), "f4") / 300
    columns, gradient = Columns(lattice, maps[..., 0], maps[..., 1:]), Gradient(lattice, 8)

    def step() -> None:
        for span in spans(N, 64):
            part = sections.take(span)
            evidence, slices = columns.slices(part)
            means, covariances = infer(evidence, Prior.usual(len(part), np.ones(STILL)))
            gradient.add(part, slices, means[:, MEAN:], covariances[:, :, MEAN:])

    show("A step of the modes", step, _FIT_FLOP * lattice.count, flops)

    whole = Lattice(64, 31)
    sums, large = Backprojector(whole), random_sections(whole, rng)
    show("Reconstructing at 64 px", lambda: sums.backproject(large), 2 * 8 * 16 * whole.count, bandwidth)

    small = Lattice(28, 13)
    volume = rng.standard_normal((28,) * 3, np.float32) * small.ball(10, 2)
    matcher = Matcher(small, volume, hemisphere(800), 13, np.ones(small.count, "f4"))
    images = random_sections(small, rng)
    frequencies = matcher.score(images)[1].frequencies
    # Four real products a coefficient. For each side, a cosine and a sine a frequency, at 18 of the 72
    # angles.
    products, angles = 8 * len(frequencies), 8 * 18 * (frequencies[-1] + 1)
    name = f"Matching 800 directions (the products are {products / (products + angles):.0%} of the work)"
    show(name, lambda: matcher.score(images), 800 * (products + angles), flops)


if __name__ == "__main__":
    with thread_limit(1):
        main()
