"""The paper's image kernels: minimum, integral and bispectrum, in a steerable basis."""
