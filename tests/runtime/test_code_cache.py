"""The cache of compiled code, when it is full, damaged, or shared by several kinds of machine."""

import errno
import os
import pydoc
import runpy
import subprocess
import sys

import pytest
from numba.core import caching
from stacks import hinge

from aspire_ginv import InvariantEmbedding, __version__
from aspire_ginv.compiled.pairs import (
    _fill_edge_peaks,
    _fill_edge_spectra,
    fill_peak_tile,
    rehearse_peaks,
)
from aspire_ginv.embedding.graph.neighbours import _absorb, merge
from aspire_ginv.embedding.kernels.steerable import _add_turned
from aspire_ginv.embedding.warm_up import compiling_the_search
from aspire_ginv.runtime import code_cache
from aspire_ginv.runtime.cache import is_first_run
from aspire_ginv.runtime.compiling import SEARCH_REHEARSAL, compiling_elsewhere
from aspire_ginv.runtime.threads import thread_limit

SOURCE = """
from aspire_ginv.runtime.jit import compiled
@compiled
def scaled(x):
    return {} * x
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Gives the function as a new process would find it, with a cache in `tmp_path`."""
    monkeypatch.setattr(code_cache, "code_folder", lambda: tmp_path / "cache/numba")
    code_cache._warn_once.cache_clear()

    def load(factor=2):
        file = tmp_path / "kernel.py"
        if not file.exists() or file.read_text() != SOURCE.format(factor):
            file.write_text(SOURCE.format(factor))
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.setitem(sys.modules, "kernel", sys)  # Numba looks a cached function's module up by name
        return runpy.run_path(str(file), run_name="kernel")["scaled"]

    return load


def test_an_edit_to_a_called_function_or_a_constant_compiles_again_and_no_other_does(
    fresh, tmp_path, monkeypatch
):
    helper = "from aspire_ginv.runtime.jit import inlined\n{}\n@inlined\ndef {}(): return {}"
    (tmp_path / "middle.py").write_text(helper.format("from inner import inner", "middle", "inner()"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setitem(globals(), "SOURCE", "from middle import middle\nfrom other import ONE" + SOURCE)
    edits = [(2, "ONE = 1", 0), (2, "ONE = 1  # unrelated", 1), (3, "ONE = 1", 0), (3, "ONE = -1", 0)]
    for factor, other, hits in edits:
        (tmp_path / "inner.py").write_text(helper.format("", "inner", factor))
        (tmp_path / "other.py").write_text(other)
        scaled = fresh("ONE * middle()")
        assert scaled(5) == 5 * factor * sys.modules["other"].ONE and len(scaled.stats.cache_hits) == hits
        for name in ("inner", "middle", "other"):
            del sys.modules[name]


def fill_quota(monkeypatch, suffix):
    replace = os.replace

    def failing(source, target):
        if str(target).endswith(suffix):
            raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)


@pytest.mark.parametrize("suffix", [".nbc", ".nbi"])
def test_a_full_quota_is_one_warning_and_leaves_no_old_code_in_use(fresh, monkeypatch, capsys, suffix):
    assert fresh(2)(5) == 10
    with monkeypatch.context() as patch:
        fill_quota(patch, suffix)
        scaled = fresh(30)
        assert scaled(5) == 150 and scaled(0.5) == 15
    assert capsys.readouterr().err.count("ASPIRE_GINV_CACHE") == 1
    assert fresh(30)(5) == 150


def test_a_cache_that_cannot_be_made_is_a_warning(fresh, tmp_path, capsys):
    (tmp_path / "cache").touch()
    assert fresh()(5) == 10 and "ASPIRE_GINV_CACHE" in capsys.readouterr().err
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.parametrize("suffix", [".nbc", ".nbi"])
def test_a_damaged_cache_is_mended(fresh, tmp_path, suffix):
    fresh()(5)
    (file,) = tmp_path.rglob(f"*{suffix}")
    os.truncate(file, 30)
    for hits in (0, 1):
        scaled = fresh()
        assert scaled(5) == 10 and len(scaled.stats.cache_hits) == hits


def test_runs_that_save_at_once_do_not_take_each_others_file(fresh, tmp_path, monkeypatch):
    fresh()(5)
    (index,) = tmp_path.rglob("*.nbi")
    first = index.read_bytes()
    with monkeypatch.context() as patch:  # the second read the index before the first wrote it
        patch.setattr(caching.IndexDataCacheFile, "_load_index", lambda _: {})
        fresh()(0.5)
    index.write_bytes(first)
    scaled = fresh()
    assert repr(scaled(5)) == "10" and scaled.stats.cache_hits


@pytest.mark.parametrize("variable", ["ASPIRE_GINV_CACHE", "NUMBA_CACHE_DIR"])
def test_each_kind_of_cpu_has_its_own_folder(tmp_path, variable):
    (tmp_path / "kernel.py").write_text(SOURCE.format(2) + "assert scaled(5) == 10")
    for cpu in ({}, {"NUMBA_CPU_NAME": "generic"}):
        environment = os.environ | {"NUMBA_CACHE_DIR": ""} | {variable: str(tmp_path / "cache")} | cpu
        subprocess.run([sys.executable, tmp_path / "kernel.py"], env=environment, check=True)
    assert len({index.parent for index in (tmp_path / "cache").rglob("*.nbi")}) == 2


@pytest.mark.parametrize("broken", [False, True])
def test_another_process_fills_an_empty_cache_and_may_fail(fresh, tmp_path, monkeypatch, broken):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ASPIRE_GINV_CACHE", "cache")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    (tmp_path / "rehearsal.py").write_text(
        f"import kernel\ndef call(): {'1 / 0' if broken else 'kernel.scaled(1)'}"
    )
    scaled = fresh()
    assert code_cache.is_yet_to_be_cached(scaled)
    # The inner one joins the process that the outer began.
    with compiling_elsewhere("rehearsal.call", True), compiling_elsewhere("rehearsal.call", False) as wait:
        assert wait() == broken and code_cache.is_yet_to_be_cached(scaled) == broken
    assert scaled(5) == 10 and len(scaled.stats.cache_misses) == broken
    with compiling_elsewhere("rehearsal.call", code_cache.is_yet_to_be_cached(fresh())) as wait:
        assert wait() is None


def test_a_first_run_is_one_with_no_code_of_this_release(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    (tmp_path / "0.1.0-haswell-0").mkdir()
    assert is_first_run() and pydoc.locate(SEARCH_REHEARSAL) is rehearse_peaks
    (tmp_path / f"{__version__}-haswell-0").mkdir()
    assert not is_first_run()


def test_the_rehearsals_have_the_types_of_a_real_run():
    InvariantEmbedding(n_jobs=1).fit(hinge(100, 24, shift_px=2)[0])
    compiled = fill_peak_tile, _fill_edge_peaks, _fill_edge_spectra, _absorb, merge, _add_turned
    before = [list(function.signatures) for function in compiled]
    with thread_limit(2), compiling_the_search():
        pass
    assert [function.signatures for function in compiled] == before
