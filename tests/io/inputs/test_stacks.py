import os
import pickle
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import mrcfile
import numpy as np
import pytest
from particle_files import MRC_TYPES, images, read_all, star_project, write_mrc

from aspire_ginv.errors import InputError
from aspire_ginv.io.inputs.particles import read_particles
from aspire_ginv.io.inputs.stack import ArrayStack
from aspire_ginv.io.inputs.stack_file import open_stack_file


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("mode", MRC_TYPES)
@pytest.mark.parametrize("sloppy", [{}, {"extended": 100, "space_group": 1, "stamped": False, "pixel": 0}])
def test_every_mode_and_header(tmp_path, mode, order, sloppy):
    data = images(box=9) - (0 if mode == 6 else 50)
    particles = read_particles(write_mrc(tmp_path / "a.MRC", data, mode, order, **sloppy))
    assert read_all(particles).dtype == np.float32
    np.testing.assert_array_equal(read_all(particles), data)
    assert particles.pixel_angstrom is None if sloppy else (particles.pixel_angstrom == 2).all()
    assert particles.warnings == []


@pytest.mark.parametrize("dtype", ["<f4", ">f4", "f2", "i1", ">u2"])
@pytest.mark.parametrize("n", [1, 5])
def test_agrees_with_mrcfile(tmp_path, dtype, n):
    mrcfile.write(tmp_path / "a.mrcs", images(n).squeeze().astype(dtype), voxel_size=1.5)
    particles = read_particles(tmp_path / "a.mrcs")
    np.testing.assert_array_equal(read_all(particles), images(n))
    assert particles.pixel_angstrom == pytest.approx(1.5)


def test_every_half_precision_number_is_read_exactly(tmp_path):
    np.save(tmp_path / "a.npy", every := np.arange(2**16, dtype="u2").view("f2").reshape(4, 128, 128))
    open_stack_file(tmp_path / "a.npy").read_into(out := np.empty(every.shape, "f4"), *[np.arange(4)] * 2)
    np.testing.assert_array_equal(out, every)
    np.testing.assert_array_equal(np.signbit(out), np.signbit(every))


def test_imod_bytes_are_unsigned(tmp_path):
    path = write_mrc(tmp_path / "a.mrc", np.full((2, 8, 8), -56), mode=0)
    content = bytearray(path.read_bytes())
    struct.pack_into("<2i", content, 152, 1146047817, 0)
    path.write_bytes(content)
    assert (read_all(read_particles(path)) == 200).all()


def test_links_may_have_any_name(tmp_path):
    blob = write_mrc(tmp_path / "store" / "0a1b", images())
    (tmp_path / "a.mrcs").symlink_to(blob)
    (tmp_path / "latest").symlink_to(write_mrc(tmp_path / "b.mrcs", images()))
    for name in ("a.mrcs", "latest"):
        np.testing.assert_array_equal(read_all(read_particles(tmp_path / name)), images())
    assert read_particles(tmp_path / "a.mrcs").files == [blob]


@pytest.mark.parametrize("dtype", ["f4", ">f8", "u1", "f2"])
@pytest.mark.parametrize("order", "CF")
def test_npy(tmp_path, dtype, order):
    np.save(tmp_path / "a.npy", images().astype(dtype, order=order))
    np.testing.assert_array_equal(read_particles(tmp_path / "a.npy").read([4, 1, 2]), images()[[4, 1, 2]])


def test_npy_is_never_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    with pytest.raises(InputError, match="pickled"):
        read_particles(tmp_path / "a.npy")
    assert not (tmp_path / "sprung").exists()


def test_list_of_stacks_with_two_boxes(tmp_path):
    write_mrc(tmp_path / "a" / "s.mrcs", images(2))
    write_mrc(tmp_path / "b é" / "s.mrcs", images(3, box=16), pixel=1.25)
    (tmp_path / "list.txt").write_bytes("\ufeffa/s.mrcs\r\n\r\n# next\r\n b é/s.mrcs \r\n".encode())
    particles = read_particles(tmp_path / "list.txt")
    assert particles.box_px.tolist() == [8, 8, 16, 16, 16]
    assert particles.pixel_angstrom.tolist() == [2, 2, 1.25, 1.25, 1.25]
    np.testing.assert_array_equal(particles.read([2, 3, 4]), images(3, box=16))


@pytest.mark.parametrize("placeholder", [0, 1])
def test_a_header_without_a_pixel_size_rescales_nothing(tmp_path, placeholder):
    write_mrc(tmp_path / "a.mrcs", images())
    write_mrc(tmp_path / "b.mrcs", images(), pixel=placeholder)
    (tmp_path / "list.txt").write_text("a.mrcs\nb.mrcs\n")
    particles = read_particles(tmp_path / "list.txt")
    assert particles.pixel_angstrom is None
    assert "b.mrcs has no pixel size" in particles.warnings[0]


def header_only(path, nx, ny, n, mode=2, whole=True):
    path.write_bytes(struct.pack("<4i", nx, ny, n, mode).ljust(1024, b"\0"))
    if whole:
        os.truncate(path, 1024 + 4 * nx * ny * n)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda p: None, "does not exist"),
        (lambda p: p.mkdir(), "is a folder"),
        (os.mkfifo, "is a pipe"),
        (lambda p: p.symlink_to("gone"), "link to a file that does not exist"),
        (lambda p: p.touch(), "is empty"),
        (lambda p: p.write_bytes(b"x" * 100), "cut short"),
        (lambda p: p.write_bytes(b"some text " * 200), "not an MRC file"),
        (lambda p: p.write_bytes(b"\x1f\x8b\x08" + bytes(2000)), "compressed"),
        (lambda p: os.truncate(write_mrc(p, images()), 2000), "cut short.*2,560 bytes.*2,000"),
        (lambda p: header_only(p, 256, 256, 2**31 - 1, whole=False), "claims 2,147,483,647 images"),
        (lambda p: header_only(p, 8, 8, 0), "holds no images"),
        (lambda p: header_only(p, 8, 10, 3), "8 x 10 px, which are not square"),
        (lambda p: header_only(p, 8, 8, 3, mode=4), "complex"),
        (lambda p: header_only(p, 3710, 3838, 1), "a micrograph"),
        (lambda p: header_only(p, 1024, 1024, 1), "a micrograph"),
        (lambda p: header_only(p, 4096, 4096, 2), "a movie"),
    ],
)
def test_refusals_name_the_file_and_cause(tmp_path, make, cause):
    make(tmp_path / "bad.mrc")
    with pytest.raises(InputError, match=f"bad.mrc .*{cause}"):
        read_particles(tmp_path / "bad.mrc")


def test_a_header_that_counts_too_few_is_pointed_out(tmp_path):
    path = write_mrc(tmp_path / "a.mrcs", images())
    path.write_bytes(path.read_bytes() + images(2).tobytes())
    assert "512 bytes more" in read_particles(path).warnings[0]


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_bad_pixels_name_the_image_even_in_a_part(tmp_path, bad):
    data = images()
    data[4, 2, 3] = bad
    on_disk = read_particles(write_mrc(tmp_path / "a.mrcs", data))
    for stack, name in ((on_disk, r"row 5 \(index 4\): image 5 of .*a.mrcs"), (ArrayStack(data), "image 4")):
        np.testing.assert_array_equal(stack.read([0, 5]), data[[0, 5]])
        with pytest.raises(InputError, match=f"{name} .*NaN or infinite"):
            stack.take(np.array([5, 4])).read([0, 1])


def test_any_order_from_many_threads(tmp_path):
    particles = read_particles(write_mrc(tmp_path / "a.mrcs", images(50)))
    picks = [*np.random.default_rng(0).integers(0, 50, (20, 30)), np.arange(0), np.array([3, 4, 4, 5, 2])]
    with ThreadPoolExecutor(4) as pool:
        for pick, got in zip(picks, pool.map(particles.read, picks)):
            np.testing.assert_array_equal(got, images(50)[pick])


def test_a_part_travels_to_another_folder(tmp_path, monkeypatch):
    star_project(tmp_path / "a", 500)
    monkeypatch.chdir(tmp_path)
    parcel = pickle.dumps(read_particles("a/input.star").take(np.array([7, 3])))
    monkeypatch.chdir("/")
    assert len(parcel) < 3000
    np.testing.assert_array_equal(read_all(pickle.loads(parcel)), images(500)[[7, 3]])
    assert pickle.loads(parcel).ctf.defocus_u_angstrom.tolist() == [10700, 10300]


def test_a_file_cut_while_in_use(tmp_path, monkeypatch):
    monkeypatch.setattr("aspire_ginv.runtime.retry.PAUSES_SECONDS", ())
    particles = read_particles(write_mrc(tmp_path / "a.mrcs", images()))
    os.truncate(tmp_path / "a.mrcs", 1500)
    with pytest.raises(InputError, match="became shorter"):
        read_all(particles)


def test_fingerprint_follows_every_input(tmp_path):
    star, stack = star_project(tmp_path), tmp_path / "stack.mrcs"
    seen = [read_particles(star).fingerprint(), read_particles(star, phase_flipped=True).fingerprint()]
    assert read_particles(star).fingerprint() == seen[0]
    star.write_text(star.read_text().replace("10100.0", "10101.0"))
    seen.append(read_particles(star).fingerprint())
    os.utime(stack, ns=(1, 1))
    seen.append(read_particles(star).fingerprint())
    os.utime(write_mrc(stack, images(seed=1)), ns=(1, 1))
    seen.append(read_particles(star).fingerprint())
    assert len(set(seen)) == 5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"images": np.zeros((3, 4, 5))}, "not square"),
        ({"images": np.zeros((4, 4))}, "shape"),
        ({"images": np.zeros((0, 4, 4))}, "no images"),
        ({"images": np.zeros((3, 4, 4), complex)}, "real-valued"),
        ({"images": images(), "pixel_angstrom": 0}, "positive pixel size"),
        ({"images": images(), "origins_px": np.zeros(6)}, "origins"),
    ],
)
def test_array_refusals(arguments, cause):
    with pytest.raises(InputError, match=cause):
        ArrayStack(**arguments)


def test_reading_an_array_gives_a_copy():
    data = images()
    ArrayStack(data).read(np.arange(6))[:] = 0
    np.testing.assert_array_equal(data, images())


def test_a_stack_is_read_without_heavy_imports(tmp_path):
    code = (
        "import sys, aspire_ginv.io.outputs.results, aspire_ginv.io.inputs.particles as p;"
        "p.read_particles(sys.argv[1]);"
        "print(*{'pandas', 'starfile', 'aspire', 'sklearn', 'scipy'} & set(sys.modules))"
    )
    path = write_mrc(tmp_path / "a.mrcs", images())
    assert subprocess.check_output([sys.executable, "-c", code, path], timeout=60).strip() == b""
