"""Large images are read once, and a copy equals the crop that it stands for wherever it is kept."""

import errno
import os
import pickle
import tempfile

import mrcfile
import numpy as np
import pytest
import starfile
from stacks import embed, save_star

from aspire_ginv import read_particles
from aspire_ginv.images import small_copies
from aspire_ginv.images.frame import choose_frame, read_cropped
from aspire_ginv.io.inputs.stack_file import StackFile
from aspire_ginv.runtime import scratch

COPY_BYTES = 4 * 16**2


@pytest.fixture
def read(monkeypatch):
    """The file and number of each image that is read."""
    seen, plain = [], StackFile.read_into

    def read_into(self, out, places, images):
        seen.extend((self.path, image) for image in images)
        plain(self, out, places, images)

    monkeypatch.setattr(StackFile, "read_into", read_into)
    return seen


def scattered(folder, n, box, rows=slice(None)):
    """A table of noise with poses, over a file of float32 and one of float16."""
    rng = np.random.default_rng(0)
    images = rng.standard_normal((n, box, box), "f4")
    angles = {f"rlnAngle{name}": rng.uniform(0, 180, n) for name in ("Rot", "Tilt", "Psi")}
    tables = starfile.read(star := save_star(folder, images, rlnDefocusU=rng.uniform(1e4, 2e4, n), **angles))
    mrcfile.write(folder / "half.mrcs", images.astype("f2"), voxel_size=2)
    tables["particles"]["rlnImageName"] = [f"{i + 1}@{('stack', 'half')[i % 2]}.mrcs" for i in range(n)]
    starfile.write(tables | {"particles": tables["particles"].iloc[rows]}, star)
    return star


class FillingUp:
    """A scratch file with room for five copies and a half."""

    def __init__(self, make=tempfile.TemporaryFile, **options):
        self.file = make(**options)
        self.fileno, self.close = self.file.fileno, self.file.close

    def write(self, data):
        return self.file.write(data[: 11 * COPY_BYTES // 2 - self.file.tell()])


def no_scratch(**_):
    raise OSError(errno.EROFS, "Read-only file system")


@pytest.mark.parametrize(
    ("memory", "disk", "file", "kept"),
    [
        (99, 0, None, 30),
        (10, 99, None, 30),
        (10, 8, None, 18),
        (0, 0, None, 0),
        (10, 99, FillingUp, 15),
        (10, 99, no_scratch, 10),
    ],
)
def test_only_what_has_no_room_is_read_again(tmp_path, monkeypatch, read, memory, disk, file, kept):
    stack, rows = read_particles(scattered(tmp_path, 30, 40, np.arange(60) % 30)), np.arange(60)
    stack.signs = np.resize(np.float32([1, 1, -1]), 60)
    frame = choose_frame(stack, 16)
    plain = read_cropped(stack, rows, frame)
    monkeypatch.setattr(
        small_copies, "scratch_budget_bytes", lambda: (memory * COPY_BYTES, disk * COPY_BYTES)
    )
    monkeypatch.setattr(tempfile, "TemporaryFile", file or tempfile.TemporaryFile)
    with small_copies.keeping_small_copies(stack, frame, (frame, rows[:1])):
        for some in np.split(np.random.default_rng(0).permutation(30), [1, 8]):
            np.testing.assert_array_equal(read_cropped(stack, some, frame), plain[some])
        read.clear()
        part = stack.take(rows[30:])  # which name the same images again
        np.testing.assert_array_equal(read_cropped(part, rows[:30], frame), plain[30:])
        assert len(read) == 30 - kept
        sent = pickle.loads(pickle.dumps(part))  # as to a worker
        np.testing.assert_array_equal(read_cropped(sent, rows[:30], frame), plain[30:])
    read.clear()
    np.testing.assert_array_equal(read_cropped(part, rows[:30], frame), plain[30:])
    assert len(read) == 30 and stack.small_copies is None


def test_a_copy_that_cannot_be_read_back_is_missing(monkeypatch):
    arrays, out = scratch.ScratchArrays(3, (2,), 8, 99), np.zeros((3, 2), "f4")
    arrays.put(np.arange(3), np.ones((3, 2), "f4"))
    monkeypatch.setattr(os, "pread", lambda *_: b"")
    assert list(arrays.get(np.arange(3), out)) == [1, 2] and list(out[:, 0]) == [1, 0, 0]
    arrays.close()


def test_a_scratch_folder_in_memory_is_no_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(scratch, "_MOUNTS", mounts := tmp_path / "mounts")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    for kind in ("tmpfs", "xfs"):
        mounts.write_text(f"/dev/a / ext4 rw 0 0\nnone {tmp_path.resolve().parent} {kind} rw 0 0\n")
        assert (scratch.scratch_budget_bytes()[1] > 0) == (kind == "xfs")


def test_each_image_is_asked_for_before_it_is_read(tmp_path, monkeypatch, read):
    stack, asked = read_particles(scattered(tmp_path, 30, 40)), {}
    monkeypatch.setattr("aspire_ginv.images.frame._READ_BYTES", 2 * 4 * 40**2)
    monkeypatch.setattr(
        StackFile, "expect", lambda self, images: asked.update({(self.path, i): len(read) for i in images})
    )
    read_cropped(stack, np.arange(30), choose_frame(stack, 16))
    # The first batch just before it is read, and the others a batch ahead or more.
    assert set(asked) == set(read) and all(asked[image] <= max(read.index(image) - 2, 0) for image in asked)


def test_an_embedding_reads_each_image_once(tmp_path, read):
    embed(scattered(tmp_path, 200, 33), tmp_path / "out", "--motion", "--size", 32)
    assert len(read) == len(set(read)) == 200


def test_a_full_size_pass_makes_the_missing_copies_and_none_again(tmp_path, monkeypatch, read):
    stack, rows, made = read_particles(scattered(tmp_path, 30, 40)), np.arange(30), []
    small, whole = choose_frame(stack, 16), choose_frame(stack, 40)
    plain = [read_cropped(stack, rows, frame) for frame in (whole, small)]

    def crop(images, pixel, frame, usual=small_copies.crop):
        made.extend([frame] * len(images))
        return usual(images, pixel, frame)

    monkeypatch.setattr(small_copies, "crop", crop)
    read.clear()
    with small_copies.keeping_small_copies(stack, small, (small, rows[:1])):
        for _ in range(2):
            for frame, wanted in zip((whole, small), plain):
                np.testing.assert_array_equal(read_cropped(stack, rows, frame), wanted)
    assert len(read) == 60 and made.count(small) == 30
