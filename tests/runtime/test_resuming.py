"""A run that goes on from any of its checkpoints gives the very numbers of an unbroken one."""

import shutil

import numpy as np
import pytest
from stacks import hinge, save_stack

from aspire_ginv.embedding.graph import tiles
from aspire_ginv.embedding.images import model
from aspire_ginv.embedding.pipeline import Job
from aspire_ginv.io.inputs.particles import read_particles
from aspire_ginv.runtime.checkpoints import Checkpoints
from aspire_ginv.runtime.threads import thread_limit
from aspire_ginv.settings import Settings


@pytest.mark.parametrize("keeps", [False, True])
def test_computed_arrays_are_laid_out_as_loaded_ones(tmp_path, keeps):
    square = np.arange(16, dtype=np.float32).reshape(4, 4)
    awkward = {"fortran": square.T, "strided": square[::-1, ::2], "scalar": np.float32(2), "number": 0.5}
    Checkpoints(tmp_path).remember("saved", lambda: awkward)
    loaded = Checkpoints(tmp_path).load("saved")
    for name, array in Checkpoints(tmp_path if keeps else None).remember("new", lambda: awkward).items():
        assert type(array) is np.ndarray and array.flags.c_contiguous
        assert (array.dtype, array.strides) == (loaded[name].dtype, loaded[name].strides)
        np.testing.assert_array_equal(array, awkward[name])


def test_every_checkpoint_leads_to_the_same_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(model, "_SAMPLE", 400)
    monkeypatch.setattr(model, "_CHUNK", 256)
    monkeypatch.setattr(tiles, "SAVE_SECONDS", 0)
    monkeypatch.setattr(tiles, "SAVE_RATIO", 0)
    stack = read_particles(save_stack(tmp_path / "a.mrcs", hinge(700, 32, snr=1, shift_px=1.5)[0]))
    (whole := tmp_path / "whole").mkdir()
    moments, save = [], Checkpoints.save

    def save_and_copy(self, name, arrays):
        save(self, name, arrays)
        if self.folder == whole:
            moments.append(shutil.copytree(whole, tmp_path / f"{len(moments)}-{name}"))

    def run(folder):
        with thread_limit(2):  # on one thread, BLAS would round alike wherever it was called
            embedding = Job(stack, Settings(), "a").run(Checkpoints(folder))
        return *embedding.space.coded, embedding.coordinates

    monkeypatch.setattr(Checkpoints, "save", save_and_copy)
    expected = run(whole)
    assert {moment.name.split("-")[1] for moment in moments} == {"model", "images", "tiles", "neighbours"}
    for moment in moments:
        for found, wanted in zip(run(moment), expected):
            np.testing.assert_array_equal(found, wanted, err_msg=moment.name)
