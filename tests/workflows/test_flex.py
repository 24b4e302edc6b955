"""`flex` as users run it."""

import mrcfile
import numpy as np
import pandas as pd
import pytest
from bending import CENTRES, bend, bent_images, straight_map
from blobs import likeness, random_poses
from dask_site import DaskSite
from stacks import command, embed, save_star

from aspire_ginv import InputError, find_flex
from aspire_ginv.heterogeneity.flex import learning
from aspire_ginv.heterogeneity.flex.basis import rigid_moves
from aspire_ginv.io.inputs.poses import euler_degrees
from aspire_ginv.io.outputs.flex_files import read_fields

pytestmark = pytest.mark.slow
N, SIZE, BOX = 800, 32, 128.0


def embedded(folder, amplitudes, *flags, centres=CENTRES, lacking=0):
    """The first `lacking` particles have lost the first two blobs."""
    rng, poses = np.random.default_rng(0), random_poses(N)
    images = bent_images(amplitudes, poses, SIZE, centres)
    images[:lacking] -= bent_images(amplitudes, poses, SIZE, centres[:2])[:lacking]
    images += rng.normal(0, 0.7 * images.std(), images.shape)
    angles = dict(zip(["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"], euler_degrees(poses).T))
    star = save_star(folder, images.astype("f4"), BOX / SIZE, rlnRandomSubset=rng.integers(1, 3, N), **angles)
    embed(star, folder / "out", "--motion", "--size", 20, *flags)
    return folder / "out"


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder, amplitudes = tmp_path_factory.mktemp("flex"), np.random.default_rng(2).uniform(-1.73, 1.73, N)
    assert command("flex", embedded(folder, amplitudes), "-o", folder / "flex", "--threads", 1) == 0
    return folder, amplitudes


def test_the_field_and_the_amplitudes_are_the_true_bend(project):
    folder, amplitudes = project
    fields, table = read_fields(folder / "flex"), pd.read_csv(folder / "flex/particles.csv")
    assert fields.grid.dtype == np.float32 and list(table) == ["index", "flex_1"]
    true = np.multiply.outer(amplitudes - amplitudes.mean(), BOX * bend(CENTRES))
    found = np.multiply.outer(table["flex_1"].fillna(0).to_numpy(), fields.at(BOX * CENTRES)[0])
    rigid = rigid_moves(CENTRES).reshape(-1, 6)  # a pose takes up any such part
    found, true = (
        each.reshape(N, -1) @ (np.eye(len(rigid)) - rigid @ np.linalg.pinv(rigid)) for each in (found, true)
    )
    assert ((found - true) ** 2).sum() < 0.1 * (true**2).sum()
    cells = tuple(np.rint(SIZE * CENTRES + SIZE // 2).astype(int).T[::-1])
    rmsf = mrcfile.read(folder / "flex/rmsf.mrc")[cells]
    assert rmsf == pytest.approx(fields.rmsf(np.rint(SIZE * CENTRES) * BOX / SIZE), abs=0.1)
    assert likeness(rmsf, np.linalg.norm(true.std(axis=0).reshape(-1, 3), axis=1)) > 0.85


def test_the_map_is_straight_and_the_movie_bends_it(project):
    folder = project[0] / "flex"
    halves = sum(mrcfile.read(folder / f"straightened_half{half}.mrc") for half in (1, 2))
    assert command("maps", project[0] / "out", "-o", project[0] / "maps") == 0
    plain = sum(mrcfile.read(project[0] / f"maps/state_1_half{half}.mrc") for half in (1, 2))
    true = straight_map(SIZE)
    ours, theirs = (likeness(each[true > 0.05], true[true > 0.05]) for each in (halves, plain))
    assert 1 - ours < 0.5 * (1 - theirs)
    assert list(pd.read_csv(folder / "maps.csv")["name"]) == ["straightened"]
    script, moves = (folder / "model_1.cxc").read_text(), read_fields(folder).at(BOX * CENTRES)[0]
    assert "is a model" in script and (folder / "model_1.gif").exists()
    with mrcfile.open(folder / "model_1_005.mrc") as last:
        voxel, size = float(last.voxel_size.x), len(last.data)
        assert float(last.header.origin.x) + size // 2 * voxel == pytest.approx(BOX / 2)
    frames = [mrcfile.read(folder / f"model_1_00{k}.mrc") for k in range(1, 6)]
    truths = [straight_map(size, (BOX * CENTRES + sds * moves) / (size * voxel)) for sds in range(-2, 3)]
    table = np.array([[likeness(frame, each) for each in truths] for frame in frames])
    # Sharpening changes the blobs' shape, so the frame that is not bent sets the mark.
    assert table.argmax(axis=1).tolist() == [0, 1, 2, 3, 4] and table.diagonal().min() > table[2, 2] - 0.01


@pytest.mark.filterwarnings("ignore::aspire_ginv.EmbeddingWarning")
def test_python_resumes_and_gives_the_commands_files_on_any_threads(project, tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    folder = project[0]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(learning, "count_fields", interrupt)
        find_flex(folder / "out", tmp_path / "flex", n_jobs=2)
    assert len(find_flex(folder / "out", tmp_path / "flex", n_jobs=2)["rms_angstrom"]) == 1
    for name in ("fields.npy", "particles.csv", "straightened.mrc"):
        assert (tmp_path / "flex" / name).read_bytes() == (folder / "flex" / name).read_bytes()
    (tmp_path / "flex/fields.npy").write_bytes(b"cut")
    with pytest.raises(InputError, match=r"fields\.npy"):
        read_fields(tmp_path / "flex")


def test_a_still_molecule_has_no_field_and_the_map_of_maps(tmp_path, capsys):
    out = embedded(tmp_path, np.zeros(N))
    assert command("flex", out, "-o", tmp_path / "flex") == command("maps", out, "-o", tmp_path / "maps") == 0
    assert "No field held" in capsys.readouterr().err
    assert np.load(tmp_path / "flex/fields.npy").shape[::4] == (0, 3)
    assert list(pd.read_csv(tmp_path / "flex/particles.csv")) == ["index"]
    assert not mrcfile.read(tmp_path / "flex/rmsf.mrc").any()
    ours, theirs = (mrcfile.read(tmp_path / name) for name in ("flex/straightened.mrc", "maps/state_1.mrc"))
    np.testing.assert_array_equal(ours, theirs)


def test_each_state_has_its_own_symmetric_map_and_a_cluster_may_read(tmp_path):
    centres = np.stack([CENTRES[:13], CENTRES[:13] * [-1, -1, 1]], axis=1).reshape(-1, 3)
    amplitudes, folder = np.random.default_rng(2).uniform(-1.73, 1.73, N), tmp_path / "flex"
    out = embedded(tmp_path, amplitudes, "--symmetry", "C2", centres=centres, lacking=300)
    with DaskSite(tmp_path) as site:
        site.start_worker()
        assert command("flex", out, "-o", folder, "--scheduler", site.address) == 0
    names = ["straightened", "straightened_1", "straightened_2"]
    assert list(pd.read_csv(folder / "maps.csv")["name"]) == names
    parts = np.column_stack([straight_map(SIZE, each).ravel() for each in (centres[:2], centres[2:])])
    for name, occupancy in zip(names, (500 / 800, 1, 0)):
        volume = sum(mrcfile.read(folder / f"{name}_half{half}.mrc") for half in (1, 2))
        lost, rest = np.linalg.lstsq(parts, volume.ravel(), rcond=None)[0]
        assert lost / rest == pytest.approx(occupancy, abs=0.12)
        assert likeness(volume[:, 1:, 1:], volume[:, :0:-1, :0:-1]) > 0.99
    assert (
        abs(likeness(pd.read_csv(folder / "particles.csv")["flex_1"].fillna(0).abs(), abs(amplitudes))) > 0.8
    )
