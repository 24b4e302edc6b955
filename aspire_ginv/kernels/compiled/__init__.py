"""The hot loop beneath the kernels."""
