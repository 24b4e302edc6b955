"""`embed --motion` and its movie, as users run them."""

import json
import shutil
import subprocess
from pathlib import Path

import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile
from aspire.operators import CTFFilter
from aspire.source import ArrayImageSource, RelionSource
from particle_files import write_cs
from PIL import Image
from scipy.spatial.transform import Rotation
from scipy.stats import spearmanr
from stacks import command, embed

from aspire_ginv import EmbeddingWarning, InputError, InvariantEmbedding, read_particles
from aspire_ginv.heterogeneity import analysis, fit
from aspire_ginv.heterogeneity.modes import significance
from aspire_ginv.images.ctf import evaluate_ctf
from aspire_ginv.io.inputs.directions import seen_share
from aspire_ginv.io.inputs.poses import recorded_poses
from aspire_ginv.io.inputs.source import PosedSource
from aspire_ginv.io.inputs.symmetry import point_group
from aspire_ginv.poses import ab_initio, annealing, consensus
from aspire_ginv.poses.annealing import Effort
from aspire_ginv.runtime.checkpoints import Checkpoints
from aspire_ginv.simulate.all_views import simulate_all_views
from aspire_ginv.simulate.files import write_simulation
from aspire_ginv.simulate.microscope import expose
from aspire_ginv.volumes.posed import Posed
from scripts.benchmarks.motion import add_ice
from scripts.benchmarks.motion_scores import (
    direction_errors_deg,
    movie_score,
    shell_correlations,
    table_poses,
)
from scripts.benchmarks.scoring import area_under_curve

ANGLES = ["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]
FINDINGS = ["state", "state_probability", "position_1", "position_1_error"]
STAR_FINDINGS = ["ginvState", "ginvStateProbability", "ginvPosition1", "ginvPosition1Error"]


def simulate(folder, n=1500, size=28, snr=0.5, **more):
    truth = simulate_all_views(n, size=size, snr=snr, max_shift=1, origin_error_px=0.15, **more)
    write_simulation(truth, folder)
    return truth


def edit(folder, change, name="refined.star"):
    tables = starfile.read(folder / name)
    tables["particles"] = change(tables["particles"])
    starfile.write(tables, folder / "edited.star")
    return folder / "edited.star"


def score(coordinates, state):
    return abs(spearmanr(coordinates[:, 0], state).statistic)


def record(folder):
    return json.loads((folder / "run.json").read_text())


def counts(folder):
    """Of states and of positions."""
    return tuple(record(folder)["motion"][name] for name in ("states", "positions"))


def relion_map(star, folder):
    words = ["relion_reconstruct", "--i", star, "--o", folder / "relion.mrc", "--ctf"]
    subprocess.run(words, cwd=folder, check=True, capture_output=True)
    return mrcfile.read(folder / "relion.mrc")


@pytest.fixture(scope="module")
def moving(tmp_path_factory):
    folder = tmp_path_factory.mktemp("moving")
    truth = simulate(folder)
    return folder, truth, embed(folder / "refined.star", folder / "out", "--motion")


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """For tests that embed it again by another way."""
    folder = tmp_path_factory.mktemp("small")
    truth = simulate(folder, 700, 16, snr=2)
    return folder, truth, embed(folder / "refined.star", folder / "out", "--motion")


def test_phi_1_is_the_motion_in_every_view(moving, tmp_path):
    folder, truth, z = moving
    run = record(folder / "out")
    assert score(z, truth.state) > 0.93 and run["motion"]["components"] >= 1 and run["format_version"] == 4
    assert not run["warnings"] and max(values[0] for values in run["motion"]["follows"].values()) < 0.25
    neighbours = np.load(folder / "out/neighbors.npz")["indices"]
    assert np.abs(truth.state[neighbours] - truth.state[:, None]).mean() < 0.12
    true_variance = np.var([truth.volume(state) for state in np.linspace(0, 1, 9)], axis=0)
    assert np.corrcoef(mrcfile.read(folder / "out/variance.mrc").ravel(), true_variance.ravel())[0, 1] > 0.85
    assert command("select", folder / "out", "--where", "phi_1 > 0", "-o", tmp_path / "half.star") == 0
    assert len(starfile.read(tmp_path / "half.star")["particles"]) == (z[:, 0] > 0).sum()


def test_a_swing_is_one_state_and_one_position(moving):
    folder, truth, z = moving
    rows, states, landscape = (
        pd.read_csv(folder / f"out/{name}.csv") for name in ("embedding", "states", "landscape")
    )
    assert counts(folder / "out") == (1, 1) and record(folder / "out")["motion"]["closed"] == [False]
    assert list(rows)[-5:] == ["outlier_score", *FINDINGS] and set(rows["state"].dropna()) == {1}
    assert abs(np.corrcoef(rows["position_1"], truth.state)[0, 1]) > 0.93
    energies = ["free_energy_kt", "free_energy_low", "free_energy_high"]
    assert list(states) == ["state", "share", "share_low", "share_high", "particles", "purity", *energies]
    assert states.iloc[0].tolist() == pytest.approx([1, 1, 1, 1, rows["state"].count(), 1, 0, 0, 0], abs=1e-4)
    assert list(landscape) == ["position_1", "share", "share_low", "share_high", "free_energy_kt"]
    places, shares = landscape["position_1"], landscape["share"]
    assert [shares @ places**power for power in range(3)] == pytest.approx([1, 0, 1], abs=1e-5)
    assert shares.between(landscape["share_low"], landscape["share_high"]).all()
    np.testing.assert_allclose(np.diff(places), np.ptp(places) / (len(places) - 1), rtol=1e-5)
    with np.load(folder / "out/likelihoods.npz") as saved:
        n, poses, modes = saved["overlaps"].shape
        assert saved["grams"].shape == (n, poses, modes, modes) and len(set(saved["index"])) == n > 0.9 * len(
            z
        )
    table = starfile.read(folder / "out/particles.star")["particles"]
    np.testing.assert_allclose(table[STAR_FINDINGS], rows[FINDINGS].fillna(0), atol=1e-5)


def test_a_swing_is_cut_into_as_many_states_as_are_asked_for(small, tmp_path):
    folder, truth, _ = small
    embed(folder / "refined.star", tmp_path / "out", "--motion", "--states", 3)
    states, rows = (pd.read_csv(tmp_path / f"out/{name}.csv") for name in ("states", "embedding"))
    assert counts(tmp_path / "out") == (3, 1) and states["state"].tolist() == [1, 2, 3]
    assert states["share"].sum() == pytest.approx(1) and states["share"].is_monotonic_decreasing
    assert states["share"].between(states["share_low"], states["share_high"], "neither").all()
    assert states["particles"].tolist() == rows["state"].value_counts().sort_index().tolist()
    assert np.diff(np.sort(pd.Series(truth.state).groupby(rows["state"]).mean())).min() > 0.2


def test_the_mean_has_relions_axes_centre_hand_and_sign(moving, relion):
    folder, truth, _ = moving
    with mrcfile.open(folder / "out/mean.mrc") as file:
        assert file.voxel_size.x == pytest.approx(truth.pixel_angstrom)
        assert shell_correlations(file.data, relion_map("refined.star", folder))[1:10].min() > 0.97


@pytest.mark.parametrize("size", [28, 20])
def test_the_movie_shows_the_true_change(moving, tmp_path, size):
    folder, truth, _ = moving
    assert (
        command("movie", folder / "out", "-o", tmp_path / "my frames.mrc", "--frames", 6, "--size", size) == 0
    )
    paths = sorted(tmp_path.glob("my frames_00?.mrc"))
    first, *_, last = map(mrcfile.read, paths)
    change = truth.molecule.volume(0.92, size) - truth.molecule.volume(0.08, size)
    assert len(paths) == 6 and movie_score(last - first, change) > 0.93
    assert Image.open(tmp_path / "my frames.gif").n_frames == 10
    assert all(f'"{path.name}"' in (tmp_path / "my frames.cxc").read_text() for path in paths)
    assert command("movie", folder / "out", "-o", tmp_path / "my frames.mrc") == 2
    assert len(list(tmp_path.iterdir())) == 8


def test_python_gives_the_commands_result_at_any_thread_count(small):
    folder, _, z = small
    particles = read_particles(folder / "refined.star")
    estimator = InvariantEmbedding(motion=True, n_jobs=3)
    np.testing.assert_allclose(estimator.fit_transform(particles)[:, :2], z[:, :2], atol=0.02)
    assert estimator.motion_components_ == record(folder / "out")["motion"]["components"]
    found = estimator.state_, estimator.state_probability_, estimator.positions_, estimator.position_errors_
    written = pd.read_csv(folder / "out/embedding.csv")[FINDINGS]
    np.testing.assert_allclose(np.column_stack(found), written, atol=0.02)
    for name, table in (("states", estimator.states_), ("landscape", estimator.landscape_)):
        pd.testing.assert_frame_equal(
            pd.DataFrame(table), pd.read_csv(folder / f"out/{name}.csv"), check_dtype=False, atol=0.02
        )
    source = RelionSource(folder / "refined.star")
    source.set_metadata("_ginvPosition2", 9)  # of an earlier result
    attached = estimator.attach(source)
    columns = attached.get_metadata([f"_{name}" for name in STAR_FINDINGS])
    np.testing.assert_allclose(columns, written.fillna(0), atol=0.02)
    assert source.has_metadata("_ginvPosition2") and not attached.has_metadata("_ginvPosition2")
    some = read_particles(edit(folder, lambda rows: rows[:10]))
    np.testing.assert_allclose(estimator.transform(some)[:, :2], z[:10, :2], atol=0.02)


def test_cryosparc_poses_give_the_star_files_map(small, tmp_path):
    folder, truth, z = small
    n, ctf, pixel = len(z), truth.ctf, np.full(len(z), truth.pixel_angstrom, "f4")
    fields = {
        "uid": np.arange(n, dtype="u8"),
        "blob/path": np.full(n, bytes(folder / "particles.mrcs")),
        "blob/idx": np.arange(n, dtype="u4"),
        "blob/psize_A": pixel,
        "ctf/df1_A": ctf.defocus_u_angstrom,
        "ctf/df2_A": ctf.defocus_v_angstrom,
        "ctf/df_angle_rad": ctf.defocus_angle_rad,
        "ctf/accel_kv": ctf.voltage_kv,
        "ctf/cs_mm": ctf.spherical_aberration_mm,
        "ctf/amp_contrast": ctf.amplitude_contrast,
        "alignments3D/pose": Rotation.from_matrix(truth.refined_rotations).inv().as_rotvec(),
        "alignments3D/shift": truth.refined_origins_px,
        "alignments3D/psize_A": pixel,
    }
    write_cs(tmp_path / "a.cs", fields)
    np.testing.assert_allclose(
        embed(tmp_path / "a.cs", tmp_path / "out", "--motion")[:, 0], z[:, 0], atol=0.02
    )
    ours, theirs = (mrcfile.read(place / "out/mean.mrc") for place in (tmp_path, folder))
    np.testing.assert_allclose(ours, theirs, atol=0.01 * theirs.max())


def test_an_aspire_source_brings_its_poses_offsets_and_ctfs(small):
    folder, truth, z = small
    source = RelionSource(folder / "refined.star")
    estimator = InvariantEmbedding(motion=True).fit(source)
    assert abs(np.corrcoef(estimator.embedding_[:, 0], z[:, 0])[0, 1]) > 0.99
    assert estimator.attach(source).get_metadata("_ginvPhi1").shape == (len(z),)
    assert not PosedSource(source).ctf.flipped.any()
    assert PosedSource(source[:20].phase_flip().downsample(16)[:5]).ctf.flipped.all()


def test_an_aspire_ctf_keeps_its_astigmatism():
    source = ArrayImageSource(np.zeros((1, 32, 32), "f4"), pixel_size=4)
    source.unique_filters[0] = lens = CTFFilter(300, 20_000, 12_000, 0.5, 2.7, 0.1)
    point = np.zeros((1, 32, 32), "f4")
    point[0, 0, 0] = 1
    theirs = np.fft.rfft2(ArrayImageSource(point, pixel_size=4).images[:].filter(lens).asnumpy()).real
    np.testing.assert_allclose(
        evaluate_ctf(PosedSource(source).ctf, 32, 4.0)[0, :15, :15], -theirs[0, :15, :15], atol=0.02
    )


@pytest.mark.parametrize("snr", [0.5, None])
def test_a_still_molecule_is_called_still(tmp_path, capsys, snr):
    simulate(tmp_path, 1000, 16, snr=snr, amplitude=0)
    embed(tmp_path / "refined.star", tmp_path / "out", "--motion")
    assert (
        record(tmp_path / "out")["motion"]["components"] == 0 and "Nothing moves" in capsys.readouterr().err
    )
    assert counts(tmp_path / "out") == (1, 0) and not (tmp_path / "out/landscape.csv").exists()
    assert command("movie", tmp_path / "out", "-o", tmp_path / "frames.mrc", "--frames", 2) == 0
    assert (
        "Nothing moves" in capsys.readouterr().err
        and "Nothing moves" in (tmp_path / "frames.cxc").read_text()
    )
    assert "Nothing moves above the noise" in (tmp_path / "out/report.html").read_text()


def test_what_the_view_alone_decides_is_no_motion(tmp_path):
    """As with a fault of the mean map: all particles of one view differ from it alike."""
    truth = simulate(tmp_path, size=20, snr=None, seed=3)
    slices = truth.molecule.slices(0.6 * truth.rotations[:, 2, 2] ** 2, truth.rotations, 20)
    images = expose(slices, -truth.origins_px, truth.ctf, 20, truth.pixel_angstrom)
    with mrcfile.open(tmp_path / "particles.mrcs", "r+") as stack:
        stack.data[:] = images + np.random.default_rng(0).normal(0, 1.4 * images.std(), images.shape)
    with pytest.warns(EmbeddingWarning, match="Nothing moves"):
        InvariantEmbedding(motion=True).fit(read_particles(tmp_path / "refined.star"))


def test_junk_is_ranked_and_makes_no_mode(tmp_path):
    truth = simulate(tmp_path, size=20, amplitude=0, seed=1)
    with mrcfile.open(tmp_path / "particles.mrcs", "r+") as stack:
        stack.data[:75] = np.random.default_rng(0).normal(0, truth.images.std(), (75, 20, 20))

    def mispose(rows):
        rows.loc[75:149, ANGLES] = rows.loc[200:274, ANGLES].to_numpy()
        return rows

    with pytest.warns(EmbeddingWarning, match="Nothing moves"):
        fitted = InvariantEmbedding(motion=True).fit(read_particles(edit(tmp_path, mispose)))
    assert area_under_curve(fitted.outlier_score_, np.arange(1500) < 150) > 0.97
    stateless = np.isnan(fitted.state_)
    assert stateless[:75].mean() > 0.9 and stateless[150:].mean() < 0.01
    assert np.array_equal(np.isnan(fitted.state_probability_), stateless)
    assert fitted.states_["particles"].tolist() == [(~stateless).sum()]


def test_ice_on_some_particles_is_ranked_and_hides_no_motion(tmp_path):
    truth, icy = simulate(tmp_path, size=20, snr=0.3), add_ice(tmp_path, seed=1)
    fitted = InvariantEmbedding(motion=True).fit(read_particles(tmp_path / "refined.star"))
    assert score(fitted.embedding_[~icy], truth.state[~icy]) > 0.85
    assert area_under_curve(fitted.outlier_score_, icy) > 0.99


def test_a_mask_hides_what_moves_outside_it(moving, tmp_path):
    folder, truth, _ = moving
    varies = np.var([truth.molecule.volume(state, 56) for state in np.linspace(0, 1, 5)], axis=0)
    centre = np.tensordot(np.indices(varies.shape), varies, 3) / varies.sum()
    distances = np.linalg.norm(np.indices(varies.shape) - centre[:, None, None, None], axis=0)
    mrcfile.write(tmp_path / "arm.mrc", (distances < 14).astype("f4"), voxel_size=truth.pixel_angstrom / 2)
    z = embed(folder / "refined.star", tmp_path / "out", "--motion", "--mask", tmp_path / "arm.mrc")
    variance = mrcfile.read(tmp_path / "out/variance.mrc")
    assert (
        score(z, truth.state) > 0.93 and variance[distances[::2, ::2, ::2] > 18].max() < 0.01 * variance.max()
    )
    assert counts(tmp_path / "out") == (1, 1)


@pytest.mark.parametrize("both_arms", [True, False])
def test_a_symmetric_molecule_moves_whichever_pose_is_recorded(tmp_path, both_arms):
    """Two copies of the molecule, half a turn apart. One arm swings, or both do."""
    truth, half_turn = simulate(tmp_path, 1000, 20, snr=None, seed=2), np.diag([-1.0, -1, 1])
    rng = np.random.default_rng(0)
    states = truth.state if both_arms else 0 * truth.state

    slices = truth.molecule.slices(states, truth.rotations @ half_turn, 20)
    images = truth.images + expose(slices, -truth.origins_px, truth.ctf, 20, truth.pixel_angstrom)
    with mrcfile.open(tmp_path / "particles.mrcs", "r+") as stack:
        stack.data[:] = images + rng.normal(0, images.std(), images.shape)
    star = edit(tmp_path, lambda rows: rows.assign(rlnAngleRot=rows["rlnAngleRot"] % 180))
    assert score(embed(star, tmp_path / "out", "--motion", "--symmetry", "c2"), truth.state) > 0.85
    assert counts(tmp_path / "out") == (1, 1)
    mean = mrcfile.read(tmp_path / "out/mean.mrc")[:, 1:, 1:]
    np.testing.assert_allclose(mean, mean[:, ::-1, ::-1], atol=0.01 * mean.max())
    assert command("movie", tmp_path / "out", "-o", tmp_path / "f.mrc", "--frames", 4) == 0
    change = (mrcfile.read(tmp_path / "f_004.mrc") - mrcfile.read(tmp_path / "f_001.mrc"))[:, 1:, 1:]
    assert (np.corrcoef(change.ravel(), change[:, ::-1, ::-1].ravel())[0, 1] > 0.9) == both_arms


def test_a_large_stack_is_streamed_and_resumes(small, tmp_path, monkeypatch):
    folder, truth, _ = small
    monkeypatch.setattr(analysis, "SAMPLE_BYTES", 4.5e5)
    monkeypatch.setattr(fit, "_CHUNK", 256)
    place, calls = fit._place_batch, []

    def cut_short(placer, posed):
        calls.append(len(posed.poses))
        if len(calls) == 2:
            raise OSError("The disk is gone")
        return place(placer, posed)

    monkeypatch.setattr(fit, "_place_batch", cut_short)
    words = folder / "refined.star", tmp_path / "out", "--motion", "--threads", 1
    assert command("embed", words[0], "-o", *words[1:]) == 1
    monkeypatch.setattr(analysis, "learn_states", None)
    assert score(embed(*words), truth.state) > 0.9 and sum(calls[2:]) == 700 - 256


def test_a_run_that_goes_on_from_a_checkpoint_writes_the_same_bytes(small, tmp_path, monkeypatch):
    words, save = (small[0] / "refined.star", "--motion", "--threads", 1), Checkpoints.save
    moments = "scan-1", "placed-0", "maps-of-position_1"

    def save_and_copy(self, name, arrays):
        save(self, name, arrays)
        if name in moments:
            shutil.copytree(tmp_path / "whole", tmp_path / name)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "save", save_and_copy)
        assert command("embed", *words, "-o", tmp_path / "whole") == 0
    for module, name in (
        (consensus, "read_sample"),
        (consensus, "particle_owners"),
        (significance, "_held_out_scores"),
    ):
        monkeypatch.setattr(module, name, None)
    for moment in moments:
        assert command("embed", *words, "-o", tmp_path / moment) == 0
        for name in ("embedding.csv", "states.csv", "landscape.csv", "mean.mrc", "report.html"):
            assert (tmp_path / moment / name).read_bytes() == (tmp_path / "whole" / name).read_bytes(), name


def test_poses_of_one_asymmetric_unit_need_their_symmetry(moving):
    def near_the_pole(rows):
        return rows[(rows["rlnAngleTilt"] - 90).abs() > 50]

    particles = read_particles(edit(moving[0], near_the_pole))
    with pytest.warns(EmbeddingWarning) as caught:
        InvariantEmbedding(motion=True, size=16).fit(particles)
    assert any("unseen under the symmetry C1" in str(warning.message) for warning in caught)
    directions = recorded_poses(particles)[:, 2]
    assert seen_share(directions, point_group("C1")) < 0.8 and seen_share(directions, point_group("O")) == 1


def test_by_view_says_that_it_shows_the_view(moving, tmp_path, capsys):
    embed(moving[0] / "refined.star", tmp_path / "out", "--by", "view", "--max-shift", 0)
    assert "mostly follows the view" in (text := capsys.readouterr().err) and "--motion" in text


@pytest.mark.parametrize(
    "change, mask, flags, cause",
    [
        (lambda rows: rows.assign(**dict.fromkeys(ANGLES, 0.0)), None, [], "all zero"),
        (lambda rows: rows[:150], None, [], "Too few particles"),
        (None, (np.ones((20, 20, 20)), 0), [], "cannot be rescaled"),
        (None, (np.ones((20, 20, 20)), 5), [], "cannot be rescaled"),
        (None, (np.ones((20, 28, 28)), 11.4), [], "cannot be rescaled"),
        (None, (np.zeros((28, 28, 28)), 11.4), [], "is empty"),
        (None, (np.full((28, 28, 28), 7), 11.4), [], "from 0 to 1"),
        (None, None, ["--symmetry", "Q3"], "Q3"),
        (None, None, ["--by", "view"], "--by contradicts"),
        (None, None, ["--plain"], "does not apply"),
        (None, None, ["--max-shift", 2], "--find-poses"),
    ],
)
def test_bad_input_is_refused_before_the_work(moving, tmp_path, capsys, change, mask, flags, cause):
    if mask:
        mrcfile.write(tmp_path / "mask.mrc", mask[0].astype("f4"), voxel_size=mask[1])
        flags = ["--mask", tmp_path / "mask.mrc"]
    star = edit(moving[0], change) if change else moving[0] / "refined.star"
    assert command("embed", star, "--motion", "-o", tmp_path / "out", *flags) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_mask_needs_motion():
    with pytest.raises(InputError, match="goes with --motion"):
        InvariantEmbedding(mask=np.ones((8, 8, 8))).fit(np.ones((9, 8, 8)))


def test_poses_are_found_and_relion_reconstructs_from_them(moving, tmp_path, relion, capsys):
    folder, truth, _ = moving
    z = embed(folder / "particles.star", tmp_path / "out", "--motion")
    rows = starfile.read(tmp_path / "out/particles.star")["particles"]
    assert (
        np.median(direction_errors_deg(table_poses(rows), truth.rotations)) < 5
        and score(z, truth.state) > 0.88
    )
    theirs = relion_map(tmp_path / "out/particles.star", folder)
    assert shell_correlations(mrcfile.read(tmp_path / "out/mean.mrc"), theirs)[1:10].min() > 0.97
    assert record(tmp_path / "out")["motion"]["poses"]["resolution"] < 40 and counts(tmp_path / "out") == (
        1,
        1,
    )
    assert "hand is not determined" in capsys.readouterr().err


def test_a_mask_on_found_poses_is_warned_of(small, monkeypatch):
    particles, rotations = read_particles(small[0] / "refined.star"), small[1].rotations.astype("f4")
    found = Posed(particles, rotations, np.zeros((len(particles), 2), "f4")), ab_initio.Agreed(3, False, 1, 4)
    monkeypatch.setattr(ab_initio.AbInitio, "run", lambda *_: found)  # the search has a test of its own
    with pytest.warns(EmbeddingWarning, match="arbitrary orientation"):
        InvariantEmbedding(motion=True, find_poses=True, mask=np.ones((16, 16, 16))).fit(particles)


@pytest.mark.parametrize("kind", ["noise", "one view"])
def test_particles_that_determine_no_map_give_none(moving, tmp_path, monkeypatch, capsys, kind):
    monkeypatch.setattr(ab_initio, "_EFFORTS", [Effort(60, 200)] * 2)
    if kind == "noise":  # which must not agree when it is carried on, either
        monkeypatch.setattr(ab_initio, "_FEWEST_ROUNDS", 1)
        monkeypatch.setattr(annealing, "_FURTHER", Effort(20, 200))
    truth, rng = moving[1], np.random.default_rng(0)
    images = rng.normal(size=(800, 28, 28))
    if kind == "one view":
        view = Image.fromarray(truth.volume(0).sum(axis=0))
        turned = np.array(
            [view.rotate(a, Image.Resampling.BICUBIC, center=(14.5, 14.5)) for a in rng.uniform(0, 360, 800)]
        )
        images += turned / turned.std()
    np.save(tmp_path / "stack.npy", images.astype("f4"))
    assert command("embed", tmp_path / "stack.npy", "--motion", "-o", tmp_path / "out") == 2
    assert "do not determine a map" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_folder_of_format_2_always_opens(tmp_path):
    """The fixture was written by version 0.2.0. Never regenerate it. Its two pictures are left out."""
    project = shutil.copytree(Path(__file__).parents[1] / "format_2", tmp_path / "project")
    assert command("select", project / "out", "--where", "phi_1 > 0", "-o", tmp_path / "a.txt") == 0
    phi = pd.read_csv(project / "out/embedding.csv")["phi_1"]
    assert np.array_equal(np.loadtxt(tmp_path / "a.txt"), np.flatnonzero(phi > 0))
    assert command("movie", project / "out", "--frames", 3, "-o", tmp_path / "frames.mrc") == 0
    first, middle, last = (mrcfile.read(tmp_path / f"frames_00{k}.mrc") for k in (1, 2, 3))
    molecule = simulate_all_views(1, size=16).molecule
    assert movie_score(last - first, molecule.volume(0.85, 16) - molecule.volume(0.15, 16)) > 0.8
    assert np.corrcoef(middle.ravel(), mrcfile.read(project / "out/mean.mrc").ravel())[0, 1] > 0.95
