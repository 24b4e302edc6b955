"""A stack to clean, centred coefficients."""
