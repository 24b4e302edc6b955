"""A stack to clean, centred Fourier–Bessel coefficients."""
