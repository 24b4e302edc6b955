"""The hand-written SIMD and FFT loops."""
