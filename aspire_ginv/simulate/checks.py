"""Checks on the settings that the simulators share."""

from __future__ import annotations

import math

from ..errors import InputError
from ..settings import check_whole


def check_snr(snr: float | None) -> None:
    if snr is not None and not 0 < snr < math.inf:
        raise InputError(
            f"snr must be a positive power ratio (1 dB is 1.26), not {snr}. Leave it out for clean data."
        )


def check_stack_settings(n: int, size: int, snr: float | None, max_shift: float, seed: int) -> None:
    check_whole("n", n, 1)
    check_whole("size", size, 8)
    check_whole("seed", seed, 0)
    check_snr(snr)
    if not 0 <= max_shift <= size / 4:
        raise InputError(f"max_shift must be from 0 to a quarter of the box, {size / 4:g}, not {max_shift}.")
