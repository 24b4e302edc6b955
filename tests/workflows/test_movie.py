import shutil
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import scipy.fft
import starfile
from PIL import Image
from scipy.ndimage import rotate
from stacks import arm, command, ctf_project, draw, embed, hinge, save_stack, save_star, with_noise

from aspire_ginv import align
from aspire_ginv.embedding.averages.frames import average_frames
from aspire_ginv.images.frame import choose_frame
from aspire_ginv.io.inputs.stack import ArrayStack


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


@pytest.mark.parametrize("ctf", [False, True])
def test_frames_show_the_arm_move_and_the_body_stay(tmp_path, ctf):
    images, bend = hinge(600, 33, snr=None, shift_px=0 if ctf else 2)
    source = tmp_path / "stack.mrcs"
    if ctf:
        source, transfer = ctf_project(tmp_path, images)
        images = scipy.fft.irfft2(scipy.fft.rfft2(images) * transfer, (33, 33))
    save_stack(tmp_path / "stack.mrcs", with_noise(images, 0.5, np.random.default_rng(0)))
    z = embed(source, tmp_path / "out")
    assert command("movie", tmp_path / "out", "--frames", 8, "-o", tmp_path / "frames.mrcs") == 0
    with mrcfile.open(tmp_path / "frames.mrcs") as stack:
        frames = stack.data.copy()
        assert stack.is_image_stack() and stack.voxel_size.x == pytest.approx(2)
    assert Image.open(tmp_path / "frames.gif").n_frames == 14
    truth = draw(arm([run.mean() for run in np.array_split(bend[np.argsort(z[:, 0])], 8)]), 33)
    degrees = align(frames - frames.mean(), truth - truth.mean()).angle_deg
    for frame, expected, angle in zip(frames, truth, degrees):
        assert correlation(frame, rotate(expected, -angle, reshape=False)) > 0.9
    assert np.abs(align(frames[:-1], frames[1:]).angle_deg % 360 - 180).min() > 178


def test_frames_are_free_of_tilted_ice_and_masked_at_the_diameter():
    images, bend = hinge(300, 32)
    ice = np.random.default_rng(0).normal(0, 0.1, (300, 2)) @ np.indices((32, 32)).reshape(2, -1)
    stacks = (ArrayStack(images), ArrayStack(images + ice.reshape(images.shape)))
    flat, tilted = (average_frames(stack, bend, 3, choose_frame(stack, 32), 0, False, 22) for stack in stacks)
    angle = align(tilted[1:2], flat[1:2]).angle_deg[0]
    assert min(correlation(a, rotate(b, -angle, reshape=False)) for a, b in zip(flat, tilted)) > 0.98
    assert not flat[:, np.hypot(*(np.indices((32, 32)) - 16)) > 13].any()


def test_a_group_is_chosen_and_mistakes_are_refused(tmp_path, capsys):
    embed(
        save_star(tmp_path, hinge(90)[0], rlnClassNumber=[1, 2, 2] * 30),
        out := tmp_path / "out",
        "--by",
        "class",
    )
    assert command("movie", out, "-o", tmp_path / "a.mrcs") == 0
    assert "group 2" in capsys.readouterr().err
    assert command("movie", out, "--group", 1, "--along", "phi_2", "-o", tmp_path / "b.mrcs") == 0
    assert mrcfile.read(tmp_path / "b.mrcs").shape == (3, 32, 32)
    for flags, message in [
        (["--group", 7], "one of: 1, 2"),
        (["--along", "phi_9"], "phi_1 to phi_8"),
        (["--frames", 50], "or fewer"),
        (["-o", tmp_path / "a.mrcs"], "--overwrite"),
        (["-o", tmp_path / "stack.mrcs", "--overwrite"], "is an input"),
        (["-o", tmp_path / "c.gif"], ".mrcs"),
    ]:
        assert command("movie", out, "-o", tmp_path / "c.mrcs", *flags) == 2
        assert message in capsys.readouterr().err


def test_a_folder_of_format_1_always_opens(tmp_path):
    """The fixture was written by version 0.1.0. Never regenerate it. Its two pictures are left out."""
    project = shutil.copytree(Path(__file__).parents[1] / "format_1", tmp_path / "project")
    assert (
        command("select", project / "out", "--where", "phi_1 > 0 and group == 1", "-o", tmp_path / "a.star")
        == 0
    )
    z, rows = np.load(project / "out/z.npy"), starfile.read(project / "input.star")["particles"]
    expected = rows["rlnImageName"][(z[:, 0] > 0) & (rows["rlnClassNumber"] == 1)]
    assert len(expected) > 5
    assert list(starfile.read(tmp_path / "a.star")["particles"]["rlnImageName"]) == list(expected)
    assert command("movie", project / "out", "--frames", 3, "-o", tmp_path / "frames.mrcs") == 0
    frames = mrcfile.read(tmp_path / "frames.mrcs")
    assert (
        frames.shape == (3, 16, 16)
        and correlation(frames[0], frames[1]) > correlation(frames[0], frames[2]) > 0.3
    )
