"""One working grid for a whole stack, and the reading of any image onto it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..io.inputs.stack import Stack
from ..runtime.threads import spans
from .cropping import resample
from .ctf import ctf_phases, odd_phases, rfft_frequencies
from .masking import Background, remove_planes

DEFAULT_SIZE_PX = 64  # about 10 Å in a usual box, beyond which a single image holds little signal
_READ_BYTES = 2**23  # at a time, so that large boxes are cropped while still in the cache
_BATCHES_AHEAD = 4  # enough requests at once to keep a network disk busy


class Frame(NamedTuple):
    """The working grid. Lengths are in Å, or in input pixels if the stack has no pixel size."""

    size_px: int
    pixel: float
    input_pixel: float  # the stack's commonest, which is the unit of shifts given to and by the user
    stretch: float = 1.0  # the most by which any image's magnification lengthens a frequency

    @property
    def zoom(self) -> float:
        """Input pixels per working pixel."""
        return self.pixel / self.input_pixel

    @property
    def origin(self) -> float:
        """Where a map's first voxel lies, if its centre is to be that of a map in the input's own box.

        Both centres are at `N // 2`, so this is 0 unless one of the two boxes is odd.
        """
        centre = round(self.size_px * self.zoom) // 2 * self.input_pixel
        return round(centre - self.size_px // 2 * self.pixel, 4) + 0.0


def input_pixels(stack: Stack, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The pixel sizes of these rows, in a `Frame`'s unit of length."""
    if stack.pixel_angstrom is None:
        return np.ones(len(stack.box_px[rows]))
    return stack.pixel_angstrom[rows].astype(float)


def choose_frame(stack: Stack, size_px: int | None) -> Frame:
    """The widest field that every image fills, sampled no more finely than any image is."""
    pixels = input_pixels(stack)
    field = float((stack.box_px * pixels).min())
    size = min(size_px or DEFAULT_SIZE_PX, max(1, int(field / pixels.max() + 0.01)))
    values, counts = np.unique(pixels, return_counts=True)
    magnification = None if stack.ctf is None else stack.ctf.magnification
    stretch = 1.0 if magnification is None else max(1.0, stretches(magnification)[1])
    return Frame(size, field / size, float(values[counts.argmax()]), stretch)


def stretches(matrices: np.ndarray) -> tuple[float, float]:
    """The least and the greatest singular value among `(n, 2, d)` matrices."""
    (a, b), (_, d) = np.einsum("nik,njk->ijn", matrices, matrices, dtype=float)
    middle, gap = (a + d) / 2, np.hypot((a - d) / 2, b)
    return float(np.sqrt((middle - gap).min().clip(0))), float(np.sqrt((middle + gap).max()))


def read_cropped(stack: Stack, indices: np.ndarray, frame: Frame) -> np.ndarray:
    """`(len(indices), size, size)` float32 images, with nothing but their sampling changed."""
    if stack.small_copies is not None:
        return stack.small_copies.read(stack, indices, frame)
    out = np.empty((0, frame.size_px, frame.size_px), np.float32)
    for places, images, pixel in read_batches(stack, indices):
        if len(places) == len(indices):
            return crop(images, pixel, frame)
        out = out if len(out) else np.empty((len(indices), *out.shape[1:]), np.float32)
        out[places] = crop(images, pixel, frame)
    return out


def read_batches(stack: Stack, indices: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Places among `indices`, their signed images, and the one pixel size of those.

    The system fetches later batches from the disk while the caller works on this one. It is told of the first
    too, whose scattered images would otherwise be waited for one by one.
    """
    kinds = stack.box_px[indices] + 1j * input_pixels(stack, indices)
    for kind in np.unique(kinds):
        places = np.flatnonzero(kinds == kind)
        length = max(1, _READ_BYTES // (4 * int(kind.real) ** 2))
        for span in spans(len(places), length):
            ahead = span.start + _BATCHES_AHEAD * length
            stack.expect(indices[places[ahead if span.start else 0 : ahead + length]])
            yield places[span], stack.read_signed(indices[places[span]]), kind.imag


def crop(images: np.ndarray, pixel: float, frame: Frame) -> np.ndarray:
    """`(n, box, box)` images of this pixel size, on the frame's grid."""
    size, field_px = frame.size_px, float(np.round(frame.size_px * frame.pixel / pixel, 3))
    return images if images.shape[1] == size == field_px else resample(images, size, field_px)


def read_spectra(
    stack: Stack, indices: np.ndarray, frame: Frame, background: Background | None = None
) -> np.ndarray:
    """`(len(indices), size, size // 2 + 1)` unitary `rfft2` of each image, made comparable.

    Recorded origins are applied, phases are flipped, any beam tilt is undone, and each image has mean 0 and
    variance 1. Given a `background`, each image first loses its plane.
    """
    return comparable_spectra(read_cropped(stack, indices, frame), stack, indices, frame, background)


def comparable_spectra(
    images: np.ndarray, stack: Stack, indices: np.ndarray, frame: Frame, background: Background | None
) -> np.ndarray:
    """`read_spectra`, from the images of `read_cropped`, which it overwrites."""
    centres_px = recorded_centres(stack, indices, frame)
    images -= images.mean(axis=(1, 2), keepdims=True)
    peak = np.abs(images).max(axis=(1, 2), keepdims=True)
    images /= np.where(peak > 0, peak, 1)  # so that squares neither overflow nor vanish
    if background is not None:
        remove_planes(images, background.radius_px, centres_px, background.tilt_share)
    spectra = scipy.fft.rfft2(images, norm="ortho")
    spectra[:, 0, 0] = 0
    if stack.ctf is not None:
        ctf, frequencies = stack.ctf.take(indices), rfft_frequencies(frame.size_px).astype(np.float32)
        if (raw := ctf.needs_flipping).any():
            with np.errstate(all="ignore"):  # rows without a CTF may hold anything
                signs = np.copysign(np.float32(1), np.sin(ctf_phases(ctf, frequencies, frame.pixel)[0]))
            signs[~raw] = 1
            spectra *= signs.reshape(spectra.shape)
        if ctf.odd_zernike is not None:
            spectra *= phasors(-odd_phases(ctf, frequencies, frame.pixel)).reshape(spectra.shape)
    if centres_px is not None:
        spectra = move(spectra, -centres_px)
    return to_unit_variance(spectra)


def recorded_centres(stack: Stack, indices: np.ndarray, frame: Frame) -> np.ndarray | None:
    """`(n, 2)` where the recorded origins put the particles, (x, y) in working pixels from the centre."""
    if stack.origins_px is None:
        return None
    return -stack.origins_px[indices] * input_pixels(stack, indices)[:, None] / frame.pixel


def crop_spectra(spectra: np.ndarray, rows: np.ndarray, size_px: int) -> np.ndarray:
    """A copy of these rows on a coarser grid over the same field. White noise keeps its variance."""
    size = spectra.shape[1]
    y = np.rint(np.fft.fftfreq(size_px) * size_px).astype(int)
    cropped = spectra[rows[:, None], y, : size_px // 2 + 1]
    gap_px = size_px // 2 - size // 2 * size_px / size  # between the centres, if either size is odd
    return move(cropped, np.full((1, 2), gap_px)) if gap_px else cropped


def mean_squares(spectra: np.ndarray) -> np.ndarray:
    """`(n,)` of each image's pixels."""
    size = spectra.shape[1]
    own_conjugates = spectra[:, :, :: size // 2 if size % 2 == 0 else size]
    real = spectra.view(np.float32).reshape(len(spectra), -1)
    squares = (real[:, None] @ real[..., None]).ravel()
    return (2 * squares - (np.abs(own_conjugates) ** 2).sum(axis=(1, 2))) / size**2


def to_unit_variance(spectra: np.ndarray) -> np.ndarray:
    """Scale each image's spectrum in place. A blank image stays blank."""
    variances, real = mean_squares(spectra), spectra.view(np.float32)
    real *= (np.where(variances > 0, variances, 1) ** -0.5)[:, None, None]
    return spectra


def move(spectra: np.ndarray, shifts_px: np.ndarray) -> np.ndarray:
    """Spectra of the images with their content moved by `(n, 2)` (x, y)."""
    along_x, along_y = shift_ramps(shifts_px, spectra.shape[1])
    moved = spectra * along_x[:, None, :]
    moved *= along_y[:, :, None]
    return moved


def shift_ramps(shifts_px: np.ndarray, size_px: int) -> tuple[np.ndarray, np.ndarray]:
    """The factors of `move`: `(n, size // 2 + 1)` along x, and `(n, size)` along y."""
    x, y = -2 * np.pi * shifts_px.T[:, :, None]
    x, y = x * np.fft.rfftfreq(size_px), y * np.fft.fftfreq(size_px)
    return phasors(x.astype(np.float32)), phasors(y.astype(np.float32))


def phasors(phases: np.ndarray) -> np.ndarray:
    """exp(i phases), as complex64. NumPy vectorises the sine and cosine, but not the complex exponential."""
    waves = np.empty(phases.shape, np.complex64)
    waves.real, waves.imag = np.cos(phases), np.sin(phases)
    return waves


def random_rows(items: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` rows in a random order that depends on neither the images' order, scale nor sign.

    `items` are images or their spectra. The phase of one high frequency, up to a half turn, is the key.
    """
    size = items.shape[1]
    y, x = size // 4, size // 3
    if np.iscomplexobj(items):
        keys = items[:, y, x]
    else:
        turns = 2 * np.pi * np.arange(size) / size
        along_x = items @ np.column_stack([np.cos(x * turns), -np.sin(x * turns)]).astype(np.float32)
        keys = along_x.view(np.complex64)[:, :, 0] @ np.exp(-1j * y * turns)
    return np.argsort(np.angle(keys**2), kind="stable")[:count]


def to_images(spectra: np.ndarray) -> np.ndarray:
    size = spectra.shape[1]
    return scipy.fft.irfft2(spectra, (size, size), norm="ortho")


def frequency_radii(size_px: int) -> np.ndarray:
    """`(size, size // 2 + 1)` distance of each Fourier sample from the origin, in samples."""
    return size_px * np.hypot(np.fft.fftfreq(size_px)[:, None], np.fft.rfftfreq(size_px))


def ring_means(values: np.ndarray) -> np.ndarray:
    """`(..., size, size // 2 + 1)` to `(..., size // 2 + 1)` means over rings, out to Nyquist."""
    size = values.shape[-2]
    rings = np.rint(frequency_radii(size)).reshape(-1, 1) == np.arange(size // 2 + 1)
    return values.reshape(*values.shape[:-2], -1) @ (rings / rings.sum(axis=0)).astype(values.dtype)


def from_rings(profile: np.ndarray, size_px: int) -> np.ndarray:
    """The reverse of `ring_means`, for one profile, by interpolation."""
    return np.interp(frequency_radii(size_px), np.arange(len(profile)), profile).astype(np.float32)
