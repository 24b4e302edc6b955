"""What the package must not do to the machine or the program around it."""

import os
import subprocess
import sys

import pandas as pd
import pytest
from pages import read_payload
from PIL import Image
from stacks import command
from threadpoolctl import threadpool_info

from aspire_ginv.runtime import threads
from aspire_ginv.runtime.cache import cache_folder

SMALLER_DEMO = """
import runpy
from aspire_ginv.workflows import demo
demo._IMAGES, demo._PARTICLES, demo._SIZE_PX, demo._VIEWS_SNR = 400, 1000, 32, 1
runpy.run_module("aspire_ginv", run_name="__main__")
"""


def python(folder, *words, **environment):
    done = subprocess.run(
        [sys.executable, *words], cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("words", ["--help", "embed --help", "movie --help", "simulate --help"])
def test_help_imports_nothing_heavy(tmp_path, words):
    imported = python(tmp_path, "-X", "importtime", "-m", "aspire_ginv", *words.split()).stderr
    assert "click" in imported and "numpy" not in imported


def test_a_plain_embedding_does_not_wait_for_the_libraries_of_a_motion(tmp_path):
    imported = python(tmp_path, "-X", "importtime", "-c", "import aspire_ginv.workflows.embed").stderr
    assert "scipy.fft" in imported and "scipy.ndimage" not in imported and "scipy.optimize" not in imported


def test_aspires_side_effects_stay_away(tmp_path):
    script = """
import logging, sys
mine = logging.getLogger("mine")
hook, level = sys.excepthook, logging.root.level
import aspire_ginv
aspire_ginv.InvariantClass2D, aspire_ginv.simulate_images(3, size=16)
assert "aspire.source" in sys.modules and sys.excepthook is hook
assert not logging.root.handlers and logging.root.level == level and not mine.disabled
"""
    done = python(tmp_path, "-c", script)
    assert done.stdout == done.stderr == "" and os.listdir(tmp_path) == []


def test_demo_leaves_only_its_folder(tmp_path):
    home, work = tmp_path / "home", tmp_path / "work"
    home.mkdir(), work.mkdir()
    places = {
        "HOME": str(home),
        "XDG_CONFIG_HOME": "",
        "XDG_CACHE_HOME": "",
        "ASPIRE_GINV_CACHE": str(cache_folder()),
    }
    done = python(work, "-c", SMALLER_DEMO, "demo", **places)
    assert done.stdout == "" and os.listdir(work) == ["demo"] and os.listdir(home) == []
    control, *invariant = (
        float(line.split()[-1]) for line in done.stderr.splitlines() if "rank correlation of" in line
    )
    assert control < 0.3 and len(invariant) == 3 and min(invariant) > 0.98
    assert Image.open(work / "demo/demo.png").width > 800 and (work / "demo/report.html").exists()
    up, shares, coupling = (
        pd.read_csv(work / "demo/motion" / name)
        for name in ("input/truth.csv", "subunits.csv", "coupling.csv")
    )
    assert shares["share"][1] == pytest.approx(up.filter(like="up").mean(axis=None), abs=0.01)
    assert coupling["coupling_kt"].tolist() == pytest.approx([0.7], abs=0.1)
    assert len(read_payload(work / "demo/motion/report.html")["motion"]["facts"]["states"]) == 4
    assert Image.open(work / "demo/motion/movie/frames.gif").n_frames > 1
    assert command("movie", work / "demo", "-o", tmp_path / "frames.mrcs") == 0


def test_it_works_with_nowhere_to_keep_a_cache(tmp_path):
    (tmp_path / "file").touch()
    script = """
import numpy as np
from aspire_ginv.embedding.kernels.basis import fourier_bessel
from aspire_ginv.embedding.kernels.steerable import turned_means
from aspire_ginv.runtime.cache import cache_folder
zero = np.zeros((1, 1), int)
assert cache_folder() is None and turned_means(zero + 5j, zero[0], zero, zero, zero) == 5j
assert fourier_bessel(8).expand(np.ones((1, 8, 8), "f4")).any()
"""
    python(
        tmp_path, "-c", script, ASPIRE_GINV_CACHE=str(tmp_path / "file/cache"), HOME=str(tmp_path / "file")
    )
    assert os.listdir(tmp_path) == ["file"]


def test_the_default_thread_count_is_the_jobs(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
    assert threads.available_cpus() == 1
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert threads.available_cpus() == 1


def test_one_limit_binds_the_kernels_and_blas():
    def blas_threads(_=None):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    before = blas_threads()
    with threads.thread_limit(1):
        assert threads.thread_count() == 1 and blas_threads() == {1}
    with threads.thread_limit(3):
        assert list(threads.thread_map(blas_threads, range(4))) == [{1}] * 4
        assert set(threads.thread_map(lambda _: threads.thread_count(), range(4))) == {1}
    assert blas_threads() == before
