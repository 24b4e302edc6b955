"""Half precision to single. NumPy converts one number at a time, which takes longer than an image's FFT."""

from __future__ import annotations

import numpy as np

from ...runtime.jit import in_place


@in_place
def widen(halves: np.ndarray, out: np.ndarray) -> None:
    """From the flat uint16 bits of float16 numbers to the uint32 bits of the same in float32."""
    for k in range(len(halves)):
        size, sign = np.uint32(halves[k] & 0x7FFF), np.uint32((halves[k] & 0x8000) << 16)
        bias = np.uint32(224 << 23 if size >= 0x7C00 else 112 << 23)  # infinity and NaN keep a full exponent
        subnormal = np.float32(np.float32(np.int32(size)) * np.float32(2**-24)).view(np.uint32)
        out[k] = sign | (subnormal if size < 0x400 else np.uint32((size << 13) + bias))
