"""Not part of the package. Run each from the checkout's root, as `python -m scripts.benchmarks.speed`."""
