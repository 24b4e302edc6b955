"""The `classes` command, read back by its truth and by RELION."""

import base64
import json
import shutil
import subprocess
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import scipy.fft
import starfile
from particle_files import write_cs
from scipy.ndimage import gaussian_filter
from stacks import arm, command, ctf_project, draw, embed, save_stack, with_noise

from aspire_ginv.embedding.averages import classes as class_averages

SIZE = 32


def likeness(a, b):
    inside = np.hypot(*(np.indices(a.shape) - len(a) // 2)) < 0.38 * len(a)
    return np.corrcoef(a[inside], b[inside])[0, 1]


def molecules(counts, shift_px=2.0):
    """Blobs, as x + iy, of an open arm, a bent one, and the open one's mirror image; and each one's kind."""
    rng, kinds = np.random.default_rng(0), np.repeat(range(len(counts)), counts)
    shapes, kinds = np.vstack([arm([0, 1]), arm([0]).conj()]), rng.permutation(kinds)
    offsets = rng.uniform(-shift_px, shift_px, (len(kinds), 2)) @ [[1], [1j]] / SIZE
    return shapes[kinds] * np.exp(2j * np.pi * rng.random((len(kinds), 1))) + offsets, kinds


def read_classes(path):
    table = starfile.read(path.with_suffix(".star"), always_dict=True)
    return mrcfile.read(path), [*table.values()][-1]


def posed(blobs, rows, origins_px):
    """Where the table's origins and angles put the blobs."""
    moved = blobs + (np.asarray(origins_px) @ [1, 1j])[:, None] / SIZE
    return moved * np.exp(1j * np.radians(rows["rlnAnglePsi"].to_numpy()))[:, None]


def check_against_truth(path, blobs, kinds, origins=("rlnOriginXAngst", "rlnOriginYAngst"), unit=2.0):
    averages, rows = read_classes(path)
    assert (rows["rlnClassNumber"] == kinds + 1).mean() > 0.98
    laid = posed(blobs, rows, rows[list(origins)] / unit)
    for kind, average in enumerate(averages):
        own = laid[kinds == kind]
        assert np.median(np.abs(own - own.mean(axis=0))) * SIZE < 0.3
        assert likeness(average, draw(own.mean(axis=0)[None], SIZE)[0]) > 0.93


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """With a CTF, rough origins and mirror images, embedded at a smaller size, and mostly streamed."""
    folder, (blobs, kinds) = tmp_path_factory.mktemp("classes"), molecules([250, 150, 100])
    images, rough = draw(blobs, SIZE), np.random.default_rng(1).uniform(-1.5, 1.5, (2, 500))
    star, transfer = ctf_project(
        folder, images, rlnOriginXAngst=rough[0], rlnOriginYAngst=rough[1], rlnAngleTilt=70
    )
    images = scipy.fft.irfft2(scipy.fft.rfft2(images) * transfer, (SIZE, SIZE))
    save_stack(folder / "stack.mrcs", with_noise(images, 0.5, np.random.default_rng(0)))
    embed(star, folder / "out", "--group", "o2", "--size", 24)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(class_averages, "_SAMPLE_RANGE", (300, 300))
        assert command("classes", folder / "out", "-o", folder / "classes.mrcs", "--n", 3) == 0
    return folder, blobs, kinds


def test_classes_are_the_molecules_largest_first_and_free_of_the_ctf(project):
    folder, blobs, kinds = project
    check_against_truth(folder / "classes.mrcs", blobs, kinds)
    rows = read_classes(folder / "classes.mrcs")[1]
    assert not rows[["rlnAngleRot", "rlnAngleTilt"]].to_numpy().any()
    with mrcfile.open(folder / "classes.mrcs") as stack:
        assert stack.is_image_stack() and stack.data.shape == (3, SIZE, SIZE) and stack.voxel_size.x == 2


def test_embeds_report_has_everyones_class_and_the_mask(project):
    folder, _, kinds = project
    page = (folder / "out/report.html").read_text(encoding="utf-8")
    data = json.loads(page.split('type="application/json">')[1].split("</script>")[0])
    numbers = np.frombuffer(base64.b64decode(data["classes"]["codes"]["bytes"]), np.uint8)
    assert np.bincount(numbers).tolist() == data["classes"]["sizes"] == sorted(data["classes"]["sizes"])[::-1]
    assert len(set(zip(numbers, kinds == 1))) == numbers.max() + 1  # with o2, mirror images may share a class
    settings = json.loads((folder / "out/run.json").read_text())["settings"]
    assert data["mask"]["diameter"] == pytest.approx(settings["diameter_px"] / SIZE % 1, abs=1e-3)


def test_relions_averages_from_our_table_match_ours(project, relion):
    folder = project[0]
    for number, ours in enumerate(mrcfile.read(folder / "classes.mrcs"), 1):
        words = f"relion_reconstruct --i classes.star --o theirs.mrc --refdim 2 --ctf --class {number}"
        subprocess.run(words.split(), cwd=folder, check=True, capture_output=True)
        theirs = mrcfile.read(folder / "theirs.mrc").squeeze()
        assert likeness(gaussian_filter(ours, 0.7), gaussian_filter(theirs, 0.7)) > 0.99


def test_mistakes_are_refused_and_nothing_is_lost(project, tmp_path, capsys):
    folder = project[0]
    moving = shutil.copytree(folder / "out", tmp_path / "moving")
    run = json.loads((moving / "run.json").read_text())
    (moving / "run.json").write_text(json.dumps(run | {"motion": {"components": 1}}))
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    for words, message in [
        ([moving, "-o", folder / "new.mrcs"], "without --motion"),
        ([folder / "out", "-o", folder / "new.mrcs", "--n", 251], "--n 250 or fewer"),
        ([folder / "out", "-o", folder / "new.star"], ".mrcs"),
        ([folder / "out", "-o", folder / "classes.mrcs"], "--overwrite"),
        *(
            ([folder / "out", "-o", folder / name, "--overwrite"], "is an input")
            for name in ("stack.mrcs", "input.mrcs", "out/particles.mrcs")
        ),
    ]:
        assert command("classes", *words) == 2
        assert message in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("kind", ["npy", "cs", "relion 3.0"])
def test_other_inputs(tmp_path, kind):
    blobs, kinds = molecules([70, 40], shift_px=1)
    images = with_noise(draw(blobs, SIZE), 3, np.random.default_rng(0))
    save_stack(tmp_path / "stack.mrcs", images)
    source, flags, how = tmp_path / f"input.{kind}", [], {}
    if kind == "npy":
        np.save(source, images)
        how = {"unit": 1}
    elif kind == "cs":
        fields = {"uid": np.arange(110, dtype="u8"), "blob/path": np.full(110, b"stack.mrcs")}
        write_cs(source, fields | {"blob/idx": np.arange(110, dtype="u4"), "blob/psize_A": np.full(110, 2.0)})
    else:  # with ten images named twice, and a group too small to embed
        rows = [*range(110), *range(10)]
        lines = [f"{row + 1}@stack.mrcs {1 + (row == 50)} 0 0" for row in rows]
        heading = "data_\nloop_\n_rlnImageName\n_rlnClassNumber\n_rlnOriginX\n_rlnOriginY\n"
        (source := tmp_path / "input.star").write_text(heading + "\n".join(lines) + "\n")
        blobs, kinds, flags = blobs[rows], kinds[rows], ["--by", "class"]
        how = {"origins": ("rlnOriginX", "rlnOriginY"), "unit": 1}
    embed(source, tmp_path / "out", *flags)
    assert command("classes", tmp_path / "out", "-o", tmp_path / "classes.mrcs") == 0
    check_against_truth(tmp_path / "classes.mrcs", blobs, kinds, **how)
    name = read_classes(tmp_path / "classes.mrcs")[1]["rlnImageName"][5]
    np.testing.assert_array_equal(mrcfile.read(tmp_path / name.split("@")[1])[5], images[5].astype("f4"))


@pytest.mark.parametrize("count", [1, 15])
def test_a_folder_of_format_1_gives_as_many_classes_as_asked(tmp_path, count):
    project = shutil.copytree(Path(__file__).parents[1] / "format_1", tmp_path / "project")
    assert command("classes", project / "out", "-o", tmp_path / "classes.mrcs", "--n", count) == 0
    averages, rows = read_classes(tmp_path / "classes.mrcs")
    sizes = np.bincount(rows["rlnClassNumber"])[1:]
    assert len(sizes) == count and sizes[-1] > 0 and (np.diff(sizes) <= 0).all()
    assert averages.size == count * 16 * 16 and np.isfinite(averages).all() and averages.std() > 0
