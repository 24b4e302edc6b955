"""Images that hold the same noise, told by the speckle of their power spectra.

Each bit of an image's signature says whether a frequency has more power than the one at 90° to it.
Its probability is ½ whatever the CTF, and it survives scaling, filtering, rounding and a small shift.
"""

from __future__ import annotations

import numpy as np

from ...runtime.threads import spans, thread_map
from .stack import Stack

_CYCLES = 32  # across the box. From half of this on, noise outweighs a particle.
_SIGNIFICANT_SD = 7.0  # which independent noise exceeds once in 1e12 pairs
_QUIET = 0.02  # of white noise's power: below it there is no noise to tell by, as in a clean simulation
_BLOCK = 512  # rows, which is more than a micrograph holds
_PAIRS = 1e8  # that are compared, if the blocks allow: about two seconds
_READ_PIXELS = 2**20  # at once on each thread, so that memory does not grow with the box


def same_noise(stack: Stack, rows: np.ndarray) -> np.ndarray:
    """`(m, 2)` places among `rows`. Equal images are found anywhere, and others if near in `rows`."""
    cycles = min(_CYCLES, (int(stack.box_px.min()) - 1) // 2)
    ky, kx = np.mgrid[1 : cycles + 1, 1 : cycles + 1].reshape(2, -1)
    band = (kx**2 + ky**2 > cycles**2 / 4) & (kx**2 + ky**2 <= cycles**2)
    kx, ky, bits = kx[band], ky[band], int(band.sum())
    if bits < _SIGNIFICANT_SD**2:
        return np.empty((0, 2), int)
    signatures, levels = np.empty((len(rows), -(-bits // 8)), np.uint8), np.empty(len(rows))

    def sign(places: np.ndarray) -> None:
        signatures[places], levels[places] = _signatures(stack.read_coarse(rows[places], 2 * cycles), kx, ky)

    stored = np.argsort(rows)  # files are read fastest in their own order
    for box in np.unique(stack.box_px[rows]):
        own = stored[stack.box_px[rows[stored]] == box]
        list(thread_map(sign, [own[span] for span in spans(len(own), max(1, _READ_PIXELS // box**2))]))
    _, first, kinds = np.unique(signatures, axis=0, return_index=True, return_inverse=True)
    equal = np.column_stack([np.arange(len(rows)), first[kinds.ravel()]])
    noisy = np.sort(first[levels[first] > _QUIET])
    return np.concatenate([equal[levels > 0], noisy[_agreeing(signatures[noisy], bits)]])


def _signatures(images: np.ndarray, kx: np.ndarray, ky: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Packed bits for these frequencies, and `(n,)` their median power over that of white noise."""
    import scipy.fft

    images = images / np.abs(images).max(axis=(1, 2), keepdims=True).clip(1e-30)
    spectra = scipy.fft.rfft2(images, norm="ortho")
    own, turned = np.abs(spectra[:, ky, kx]), np.abs(spectra[:, -kx, ky])
    levels = np.median(own, axis=1) ** 2 / images.var(axis=(1, 2)).clip(1e-30)
    return np.packbits(own > turned, axis=1), levels


def _agreeing(signatures: np.ndarray, bits: int) -> np.ndarray:
    """`(m, 2)` each row with the later one that agrees best, if that is significant."""
    n, found = len(signatures), [np.empty((0, 2), int)]
    reach = _BLOCK + max(_BLOCK, int(_PAIRS / max(n, 1)))

    def signs(span: slice) -> np.ndarray:
        return np.unpackbits(signatures[span], axis=1, count=bits) * np.float32(2) - np.float32(1)

    # What all images share, such as a detector's lines, is no evidence.
    usual = signs(slice(None, None, 1 + n // 4096)).mean(axis=0) if n > _BLOCK else np.float32(0)
    for span in spans(n, _BLOCK):
        later = signs(slice(span.start, span.start + reach)) - usual
        scores = np.triu(later[: span.stop - span.start] @ later.T, 1)
        own = np.flatnonzero(scores.max(axis=1) > _SIGNIFICANT_SD * bits**0.5)
        found.append(span.start + np.column_stack([own, scores[own].argmax(axis=1)]))
    return np.concatenate(found)
