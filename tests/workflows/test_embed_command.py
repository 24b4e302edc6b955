import json

import numpy as np
import pandas as pd
import pytest
import scipy.fft
import starfile
from browser import chromium, page  # noqa: F401
from PIL import Image
from stacks import arm, command, ctf_project, draw, embed, hinge, save_stack, save_star, with_noise

from aspire_ginv import InvariantEmbedding, simulate_images
from aspire_ginv.io.outputs.results import read_run
from scripts.benchmarks.scoring import glucagon_score

FILES = {
    "embedding.csv",
    "neighbors.npz",
    "run.json",
    "report.html",
    "embedding.png",
    "particles.star",
    "z.npy",
}


def test_the_output_folder(tmp_path, capsys):
    images, bend = hinge(150)
    z = embed(save_stack(tmp_path / "a.mrcs", images), tmp_path / "out")
    assert capsys.readouterr().out == ""
    assert {path.name for path in (tmp_path / "out").iterdir()} == FILES
    assert z.dtype == np.float32 and glucagon_score(z, bend) > 0.99
    np.testing.assert_allclose(z, InvariantEmbedding().fit_transform(images), atol=1e-3)
    table = pd.read_csv(tmp_path / "out/embedding.csv")
    assert list(table) == ["index", *(f"phi_{k}" for k in range(1, 9)), "outlier_score"]
    np.testing.assert_array_equal(table.iloc[:, 1:9].to_numpy(np.float32), z)
    run = json.loads((tmp_path / "out/run.json").read_text())
    assert run["format_version"] == 1 and len(run["eigenvalues"]) == 8 and run["seconds"]["search"] > 0
    expected = {
        "kernel": "min",
        "group": "so2",
        "neighbors": 30,
        "search": "exact",
        "size": 32,
        "max_shift": 3.2,
    }
    assert expected.items() <= run["settings"].items() and run["settings"]["epsilon"] > 0
    with np.load(tmp_path / "out/neighbors.npz") as saved:
        assert {name: saved[name].shape[1:] for name in saved} == dict.fromkeys(saved, (30,)) | {
            "shifts": (30, 2)
        }
        assert (np.diff(saved["distances"]) >= 0).all() and (
            saved["indices"] != np.arange(150)[:, None]
        ).all()
    assert Image.open(tmp_path / "out/embedding.png").size[0] > 300


@pytest.mark.parametrize("recorded", [False, True])
def test_angles_and_shifts_lay_each_neighbour_on_its_particle(tmp_path, recorded):
    rng = np.random.default_rng(0)
    shapes = arm(0.2 * rng.random(200)) * np.exp(2j * np.pi * rng.random((200, 1)))
    offsets_px = rng.uniform(-5, 5, (200, 2))
    shapes = np.where(rng.random((200, 1)) < 0.5, shapes.conj(), shapes) + offsets_px @ [[1], [1j]] / 64
    origins = dict(zip(["rlnOriginXAngst", "rlnOriginYAngst"], -2 * offsets_px.T)) if recorded else {}
    star = save_star(tmp_path, with_noise(draw(shapes, 64), 1, rng), **origins)
    embed(star, tmp_path / "out", "--group", "o2", "--size", 32, *(["--max-shift", 0] if recorded else []))
    with np.load(tmp_path / "out/neighbors.npz") as saved:
        theirs = shapes[saved["indices"]] * 64
        theirs = np.where(saved["mirrored"][..., None], theirs.conj(), theirs)
        laid = theirs * np.exp(1j * np.radians(saved["angles"]))[..., None] + saved["shifts"] @ [[1], [1j]]
    assert np.abs(laid - 64 * shapes[:, None]).mean() < 0.5


def test_phases_are_flipped_once(tmp_path):
    clean, bend = hinge(200, snr=None)
    star, ctf = ctf_project(tmp_path / "raw", clean, rlnPhaseShift=np.linspace(0, 90, 200))
    spectra = scipy.fft.rfft2(
        with_noise(scipy.fft.irfft2(scipy.fft.rfft2(clean) * ctf), 2, np.random.default_rng(0))
    )
    save_stack(star.with_name("stack.mrcs"), scipy.fft.irfft2(spectra))
    expected = embed(star, tmp_path / "a", "--dims", 2)
    assert glucagon_score(expected, bend) > 0.97
    flipped = scipy.fft.irfft2(spectra * np.sign(ctf))
    save_stack(star.with_name("stack.mrcs"), flipped)
    np.testing.assert_allclose(
        embed(star, tmp_path / "b", "--dims", 2, "--phase-flipped"), expected, atol=0.02
    )
    for flag in ("rlnCtfDataAreCtfPremultiplied", "rlnCtfDataAreCtfCorrected"):
        star = ctf_project(tmp_path / flag, flipped, optics={flag: 1})[0]
        np.testing.assert_allclose(embed(star, tmp_path / flag / "out", "--dims", 2), expected, atol=0.02)


def test_groups_of_different_pixel_and_box_sizes_share_one_scale(tmp_path):
    rng = np.random.default_rng(0)
    bend = rng.random(240)
    shapes = arm(bend) * np.exp(2j * np.pi * rng.random((240, 1)))
    groups = [(32, 3.0), (49, 2.0), (80, 1.5)]  # fields of 96, 98 and 120 Å
    for number, (box, pixel) in enumerate(groups):
        zoom = 96 / (box * pixel)
        images = draw(shapes[number::3] * zoom, box, 0.045 * zoom)
        save_stack(
            tmp_path / f"{number}.mrcs", images + 0.1 / pixel * rng.standard_normal(images.shape, "f4"), pixel
        )
    optics = pd.DataFrame(groups, columns=["rlnImageSize", "rlnImagePixelSize"]).assign(
        rlnOpticsGroup=[1, 2, 3]
    )
    rows = pd.DataFrame(
        {"rlnImageName": [f"{i // 3 + 1}@{i % 3}.mrcs" for i in range(240)], "rlnOpticsGroup": [1, 2, 3] * 80}
    )
    starfile.write({"optics": optics, "particles": rows}, tmp_path / "mixed.star")
    assert glucagon_score(embed(tmp_path / "mixed.star", tmp_path / "out"), bend) > 0.995
    with np.load(tmp_path / "out/neighbors.npz") as saved:
        assert (saved["indices"] % 3 == np.arange(240)[:, None] % 3).mean() < 0.36


def test_every_kind_of_input_gives_one_embedding(tmp_path):
    images = np.round(20 * hinge(90)[0])
    expected = embed(save_stack(tmp_path / "a.mrcs", images), tmp_path / "mrc")
    np.save(tmp_path / "a.npy", images.astype(">i2"))
    save_stack(tmp_path / "first.MRC", images[:40].astype(np.float16))
    save_stack(tmp_path / "second part.mrcs", images[40:].astype(np.int16))
    (tmp_path / "list.txt").write_bytes(b"\xef\xbb\xbffirst.MRC\r\nsecond part.mrcs\r\n")
    for source in (tmp_path / "a.npy", tmp_path / "list.txt", save_star(tmp_path / "project", images)):
        np.testing.assert_allclose(embed(source, tmp_path / f"out{source.suffix}"), expected, atol=1e-3)


def test_real_particles(shared, tmp_path):
    real = shared / "data/real"
    star, cs = (embed(real / f"empiar_10076_7.{kind}", tmp_path / kind) for kind in ("star", "cs"))
    np.testing.assert_allclose(star, cs, atol=1e-3)
    assert star.shape == (7, 5)
    for number, name in enumerate(["sample_particles_relion31.star", "sample.mrcs"]):
        z = embed(real / name, tmp_path / str(number))
        assert z.shape == (17, 8) and np.isfinite(z).all()


def test_by_class_finds_the_motion_in_each_view(tmp_path):
    views = [
        simulate_images(400, size=32, snr=1.6, view=view, seed=7 + i)
        for i, view in enumerate([(0, 0, 1), (0, 1, 1), (0, 1, 0)])
    ]
    order = np.random.default_rng(0).permutation(1203)
    images = np.concatenate([view.images for view in views] + [views[0].images[:3]])[order]
    torsions = np.concatenate([view.torsion_deg for view in views] + [np.zeros(3)])[order]
    classes = np.repeat([1, 2, 10, 4], [400, 400, 400, 3])[order]
    z = embed(save_star(tmp_path, images, rlnClassNumber=classes), tmp_path / "out", "--by", "class")
    for number in (1, 2, 10):
        assert glucagon_score(z[classes == number], torsions[classes == number]) >= 0.95
    table, run = pd.read_csv(tmp_path / "out/embedding.csv"), read_run(tmp_path / "out")
    np.testing.assert_array_equal(table["group"], classes)
    np.testing.assert_array_equal(table["phi_1"].isna(), classes == 4)
    assert list(run["groups"]) == ["1", "2", "10"] and any("too small" in w for w in run["warnings"])
    with np.load(tmp_path / "out/neighbors.npz") as saved:
        indices = saved["indices"]
    assert (classes[indices] == classes[:, None])[classes != 4].all() and (indices[classes == 4] == -1).all()


def test_a_coordinate_that_follows_defocus_is_pointed_out(tmp_path, capsys):
    images, bend = hinge(150)
    columns = {"rlnDefocusU": 9000 + bend, "rlnDefocusV": 9000, "rlnDefocusAngle": 0}
    embed(save_star(tmp_path, images, **columns), tmp_path / "out", "--phase-flipped")
    assert "phi_1 follows defocus" in capsys.readouterr().err


def test_point_sets(tmp_path):
    assert command("simulate", "-o", tmp_path / "in", "--points", "--n", 150) == 0
    z = embed(tmp_path / "in/points.npy", tmp_path / "out")
    torsion = np.radians(pd.read_csv(tmp_path / "in/truth.csv")["torsion_deg"])
    assert (
        max(abs(np.exp(1j * (np.arctan2(z[:, 1], z[:, 0]) + sign * torsion)).mean()) for sign in (-1, 1))
        > 0.97
    )
    assert read_run(tmp_path / "out")["settings"]["group"] == "so3"
    assert command("embed", tmp_path / "in/points.npy", "-o", tmp_path / "x", "--by", "class") == 2
    assert command("movie", tmp_path / "out", "-o", tmp_path / "x.mrcs") == 2


def test_lasso_to_subset(tmp_path, page):  # noqa: F811
    z = embed(save_star(tmp_path, hinge(120)[0], rlnClassNumber=np.arange(120) % 3), tmp_path / "out")
    page.open(tmp_path / "out/report.html")
    (left, low), (right, high) = z[:, :2].min(axis=0) - 0.03, z[:, :2].max(axis=0) + 0.03
    corners = page.drag([(0, low), (right, low), (right, high), (0, high)])
    assert (
        command("select", tmp_path / "out", "--indices", page.download(), "-o", tmp_path / "part.star") == 0
    )
    names = starfile.read(tmp_path / "part.star")["particles"]["rlnImageName"]
    assert left < 0 and list(names) == [
        f"{i + 1}@stack.mrcs" for i in np.flatnonzero(z[:, 0] > corners[0][0])
    ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--plain", "--max-shift", 2], "contradicts"),
        (["--kernel", "gram"], "a.mrcs holds images"),
        (["--group", "so3"], "so2 or o2"),
        (["--dims", 70], "a.mrcs holds 60"),
        (["--epsilon", -1], "positive"),
        (["--size", 1000], "from 8 to 256"),
        (["--threads", 0], "--threads"),
        (["--by", "class"], "needs a table"),
        (["--dims", 3], "--overwrite"),
    ],
)
def test_refusals_leave_the_earlier_result_alone(tmp_path, capsys, flags, message):
    embed(
        stack := save_stack(tmp_path / "a.mrcs", hinge(60, 16)[0]), out := tmp_path / "out", "--max-shift", 0
    )
    before = {path: path.read_bytes() for path in out.iterdir()}
    assert command("embed", stack, "-o", out, *flags) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in out.iterdir()} == before


@pytest.mark.filterwarnings("ignore:Data array contains NaN")
def test_nan_pixels_and_too_few_images_are_refused(tmp_path, capsys):
    images = hinge(60, 16)[0]
    images[41, 3, 3] = np.nan
    for name, stack, message in [("nan", images, "image 42"), ("few", images[:2], "holds 2")]:
        assert command("embed", save_stack(tmp_path / f"{name}.mrcs", stack), "-o", tmp_path / "out") == 2
        error = capsys.readouterr().err
        assert f"{name}.mrcs" in error and message in error and not (tmp_path / "out").exists()


def test_a_result_is_kept_until_the_user_asks(tmp_path, capsys):
    stack = save_stack(tmp_path / "a.mrcs", hinge(60, 16)[0])
    before = stack.read_bytes()
    embed(stack, tmp_path)
    embed(stack, tmp_path, "--threads", 1)
    assert "already" in capsys.readouterr().err
    assert embed(stack, tmp_path, "--dims", 3, "--overwrite").shape == (60, 3)
    assert command("embed", tmp_path / "particles.star", "-o", tmp_path, "--overwrite") == 2
    assert stack.read_bytes() == before
