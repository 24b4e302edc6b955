"""The benchmarks run on a stack of their own, and their peers compute the same thing. Nothing is timed."""

import numpy as np
import pandas as pd
import pytest
from stacks import random_coefficients

from aspire_ginv.embedding.kernels.minimum import RotationMetric
from scripts.benchmarks import scale as benchmark_scale
from scripts.benchmarks import speed as benchmark_speed


@pytest.mark.parametrize("mirrors", [False, True])
def test_the_numpy_peer_gives_the_kernels_distances(mirrors):
    a, frequencies = random_coefficients(40, [4, 3, 3, 2, 2, 1])
    metric = RotationMetric(a, frequencies, mirrors)
    np.testing.assert_allclose(
        benchmark_speed.with_numpy(a, a, frequencies, mirrors, 32, True), metric.tile(metric), atol=1e-3
    )


def test_speed_benchmark(capsys):
    benchmark_speed.main(["--n", "100", "--only", "kernel", "search"])
    printed = capsys.readouterr().out
    assert "SGEMM" in printed and "two threads over one" in printed


def test_scale_benchmark(tmp_path):
    benchmark_scale.main(["--n", "2000", "--exact-up-to", "0", "--repeats", "1", "-o", str(tmp_path)])
    (row,) = pd.read_csv(tmp_path / "scale.csv").itertuples()
    assert row.search == "approximate" and row.recall > 0.8 and row.view_score > 0.5
