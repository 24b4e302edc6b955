"""Checks on the settings that both simulators share."""

from __future__ import annotations

import math

from ..errors import InputError


def check_snr(snr: float | None) -> None:
    if snr is not None and not 0 < snr < math.inf:
        raise InputError(
            f"snr must be a positive power ratio (1 dB is 1.26), not {snr}. Leave it out for clean data."
        )
