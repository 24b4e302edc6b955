"""ASPIRE's ab-initio pipeline, once with each classifier, on centred and on off-centre particles.

The stack is projected from the given volume. All but the classifier is ASPIRE's, and the same for both.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
import pandas as pd
from scipy.ndimage import fourier_shift

from aspire_ginv import InvariantClass2D
from aspire_ginv.runtime.quiet_aspire import import_aspire, without_aspire_bars

from ..paper.reproduction import print_markdown
from .measuring import describe_machine
from .scoring import view_score

import_aspire()

from aspire.abinitio import CLSyncVoting  # noqa: E402
from aspire.basis import FFBBasis2D  # noqa: E402
from aspire.classification import BFTAverager2D, RIRClass2D, TopClassSelector  # noqa: E402
from aspire.denoising import ClassAvgSource  # noqa: E402
from aspire.reconstruction import MeanEstimator  # noqa: E402
from aspire.source import ArrayImageSource, OrientedSource, Simulation  # noqa: E402
from aspire.utils import Rotation, mean_aligned_angular_distance  # noqa: E402
from aspire.volume import Volume  # noqa: E402


def noisy_stack(volume: Any, n: int, snr: float, shift_px: float) -> tuple[Any, np.ndarray]:
    """A source that knows nothing of its poses, and their `(n, 3, 3)` rotations."""
    rng = np.random.default_rng(0)
    simulation = Simulation(n=n, vols=volume, offsets=rng.uniform(-shift_px, shift_px, (n, 2)), amplitudes=1)
    images = simulation.images[:].asnumpy()
    images = images / images.std() + rng.standard_normal(images.shape, np.float32) / snr**0.5
    return ArrayImageSource(images, pixel_size=volume.pixel_size), simulation.rotations


def resolution_angstrom(estimate: np.ndarray, truth: Any) -> float:
    """Where the FSC with the true volume first falls below 0.5, once the two are moved onto each other."""
    a, b = np.fft.fftn(estimate), np.fft.fftn(truth.asnumpy()[0])
    size, fine = len(a), 4 * len(a)
    padded = np.fft.ifftshift(
        np.pad(np.fft.fftshift(b * a.conj()), ((fine - size + 1) // 2, (fine - size) // 2))
    )
    a = fourier_shift(a, np.divide(np.unravel_index(np.fft.ifftn(padded).real.argmax(), padded.shape), 4))
    shells = (
        np.rint(size * np.linalg.norm(np.meshgrid(*[np.fft.fftfreq(size)] * 3), axis=0)).astype(int).ravel()
    )
    ab, aa, bb = (
        np.bincount(shells, (x * y.conj()).real.ravel())[1 : size // 2] for x, y in ((a, b), (a, a), (b, b))
    )
    curve = np.concatenate([[1], ab / np.sqrt(aa * bb), [-np.inf]])
    last = (curve < 0.5).argmax() - 1
    return size * truth.pixel_size / (last + (curve[last] - 0.5) / (curve[last] - curve[last + 1]))


def pipeline(
    source: Any, classifier: Any, rotations: np.ndarray, volume: Any, classes: int, shift_px: float
) -> dict[str, Any]:
    start = time.perf_counter()
    averager = BFTAverager2D(FFBBasis2D(source.L), source, n_angles=180, radius=int(2 * shift_px))
    averages = ClassAvgSource(source, classifier, TopClassSelector(), averager)
    neighbours = averages.class_indices[:, 1:]
    classified = time.perf_counter()
    few = ArrayImageSource(averages.images[:classes], pixel_size=source.pixel_size)
    oriented = OrientedSource(few, CLSyncVoting(few, n_theta=180, max_shift=max(3 * shift_px, 1) / source.L))
    # The truth enters only here, to turn the result into the true volume's frame and hand.
    true = rotations[averages.selection_indices[:classes]]
    error_deg = mean_aligned_angular_distance(oriented.rotations, true)
    registered = Rotation(oriented.rotations).register(Rotation(true))
    final = few.update(rotations=registered.matrices, offsets=oriented.offsets)
    with tempfile.TemporaryDirectory() as scratch:  # ASPIRE saves its last iterate, whatever it is told
        estimate = MeanEstimator(final, checkpoint_prefix=f"{scratch}/volume").estimate().asnumpy()[0]
    end = time.perf_counter()
    return {
        "classify (s)": f"{classified - start:.1f}",
        "whole (s)": f"{end - start:.0f}",
        "view score": view_score(neighbours, rotations[:, :, 2]),
        "orientation error (°)": f"{error_deg:.1f}",
        "FSC 0.5 (Å)": f"{resolution_angstrom(estimate, volume):.1f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("volume", type=Path, help="an MRC volume with its voxel size")
    parser.add_argument("--n", type=int, default=5000)
    parser.add_argument("--snr", type=float, default=0.05)
    parser.add_argument("--classes", type=int, default=100, help="class averages to orient")
    parser.add_argument("--shifts", type=float, nargs="+", default=[0, 3], help="largest offsets, in pixels")
    options = parser.parse_args()
    print(describe_machine())
    with mrcfile.open(options.volume) as file:
        volume = Volume(file.data.astype(np.float32), pixel_size=float(file.voxel_size.x))
    rows = []
    with without_aspire_bars():
        for shift_px in options.shifts:
            source, rotations = noisy_stack(volume, options.n, options.snr, shift_px)
            for kind in (InvariantClass2D, RIRClass2D):
                row = pipeline(
                    source, kind(source, n_nbor=50, seed=0), rotations, volume, options.classes, shift_px
                )
                rows.append({"offsets (px)": f"{shift_px:g}", "classifier": kind.__name__} | row)
                print(rows[-1], flush=True)
    print_markdown(pd.DataFrame(rows))


if __name__ == "__main__":
    main()
