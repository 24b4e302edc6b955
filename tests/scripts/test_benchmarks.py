"""The benchmark of scale runs on a stack of its own. Nothing is timed."""

import pandas as pd

from scripts.benchmarks import scale as benchmark_scale


def test_scale_benchmark(tmp_path):
    benchmark_scale.main(["--n", "2000", "--exact-up-to", "0", "--repeats", "1", "-o", str(tmp_path)])
    (row,) = pd.read_csv(tmp_path / "scale.csv").itertuples()
    assert row.search == "approximate" and row.recall > 0.8 and row.view_score > 0.5
