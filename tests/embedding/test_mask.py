import numpy as np
import pytest
from scipy.stats import spearmanr
from stacks import command, crowded_hinge, embed, hinge, save_stack, save_star

from aspire_ginv import EmbeddingWarning, InputError, InvariantEmbedding, read_particles
from aspire_ginv.embedding.image_space import CONTRAST, ImageSpace
from aspire_ginv.images.frame import choose_frame
from aspire_ginv.images.sample import read_sample
from aspire_ginv.io.inputs.stack import ArrayStack
from aspire_ginv.io.outputs.results import read_run
from aspire_ginv.report.warnings.confounds import confound_warnings, follows, recorded_quantities
from aspire_ginv.runtime.checkpoints import Checkpoints
from aspire_ginv.settings import Settings
from scripts.benchmarks.accuracy import crowding_score, truth_column
from scripts.benchmarks.scoring import glucagon_score


def test_neighbours_take_no_coordinate_unless_the_mask_lets_them_in(tmp_path):
    images, bend, _ = crowded_hinge(400, 4, shift_px=2)
    stack = save_stack(tmp_path / "a.mrcs", images)
    assert glucagon_score(embed(stack, tmp_path / "found"), bend) > 0.95
    run = read_run(tmp_path / "found")
    assert 36 <= run["settings"]["diameter"] <= 56
    assert not any("follows" in warning for warning in run["warnings"])

    assert glucagon_score(embed(stack, tmp_path / "wide", "--diameter", 500), bend) < 0.8
    run = read_run(tmp_path / "wide")
    assert run["settings"]["diameter"] == 96 and "nothing was masked" in " ".join(run["warnings"])


def test_centring_stays_on_the_particle_beside_brighter_neighbours():
    images, _, offsets_px = crowded_hinge(400, 4, shift_px=2, brightness=2)
    space = ImageSpace(stack := ArrayStack(images), Settings(max_shift=8))
    space.fit(stack, Checkpoints())
    assert np.quantile(np.hypot(*(space.coded.offsets_px - offsets_px).T), 0.98) < 2.5


def test_real_particles_show_no_crowding(shared):
    star = shared / "data/apoferritin/particles.star"
    space = (fitted := InvariantEmbedding().fit(read_particles(star)))._space
    assert crowding_score(fitted.embedding_, truth_column(star, "crowding")) <= 0.25
    assert 115 <= space.settings_used()["diameter"] <= 140  # the shell is 120 to 130 Å across


def test_neighbours_under_a_mask_that_is_too_wide_are_pointed_out(shared):
    with pytest.warns(EmbeddingWarning, match="phi_1 follows what lies outside.*smaller --diameter"):
        particles = read_particles(shared / "data/apoferritin/particles.star")
        InvariantEmbedding(diameter=190, size=32, max_shift=0).fit(particles)


@pytest.mark.parametrize(("job", "given", "used"), [(40, None, 40), (40, 50, 50), (900, None, None)])
def test_the_users_diameter_comes_before_the_jobs_and_that_before_the_datas(job, given, used):
    stack = ArrayStack(hinge(100)[0], pixel_angstrom=2.0)
    stack.diameter_angstrom = job
    space = ImageSpace(stack, Settings(diameter=given, max_shift=0))
    space.fit(stack, Checkpoints())
    diameter = space.settings_used()["diameter"]
    assert diameter == (used or 4 * space.model.outline.found_px) < 64
    assert space.mask.sum() == pytest.approx(np.pi * (diameter / 4) ** 2, rel=0.02)


def test_a_diameter_that_cannot_be_used_is_refused(tmp_path, capsys):
    images = hinge(20)[0]
    with pytest.raises(InputError, match="no pixel size"):
        InvariantEmbedding(diameter=40).fit(images)
    assert (
        command("embed", save_stack(tmp_path / "a.mrcs", images), "-o", tmp_path / "out", "--diameter", 4)
        == 2
    )
    assert "8 or more" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("column", "name"), [("rlnMicrographName", "micrograph"), ("rlnOpticsGroup", "optics")]
)
def test_recorded_labels_that_a_coordinate_follows_are_named(column, name, tmp_path):
    phi = np.random.default_rng(0).standard_normal((200, 3))
    particles = read_particles(save_star(tmp_path, np.zeros((200, 8, 8), np.float32)))
    particles.table.columns[column] = np.where(phi[:, 1] > 0, "a", "b").astype(object)
    (warning,) = confound_warnings(phi, recorded_quantities(particles, np.arange(200)))
    assert warning.startswith(f"phi_2 follows the {name}")


def test_faint_picks_are_pointed_out_as_contrast():
    images = hinge(300, snr=None)[0][:1].repeat(300, axis=0) * np.linspace(0, 1, 300)[:, None, None] ** 2
    images += 0.5 * np.random.default_rng(0).standard_normal(images.shape)
    with pytest.warns(EmbeddingWarning, match=f"follows {CONTRAST}"):
        InvariantEmbedding(max_shift=0).fit(images)


def test_following_is_spearmans_correlation_less_chance():
    rng = np.random.default_rng(0)
    phi = rng.standard_normal((2000, 1))
    tied = np.round(phi[:, 0] + rng.standard_normal(2000))
    others = {"many": rng.integers(600, size=2000), "own": np.arange(2000), "constant": np.ones(2000)}
    found = follows(phi, {"tied": tied} | others)
    assert found["tied"][0] == pytest.approx(spearmanr(phi[:, 0], tied).statistic, abs=1e-3)
    assert all(found[name][0] < 0.25 for name in others)


@pytest.mark.parametrize(
    ("name", "least", "most"), [("betagalactosidase", 180, 205), ("apoferritin", 120, 140)]
)
def test_the_diameter_of_a_map_holds_a_long_molecule_but_no_neighbour(shared, name, least, most):
    particles = read_particles(shared / "data" / name / "particles.star")
    frame = choose_frame(particles, 64)
    extent = read_sample(particles, np.arange(1500), frame, None, tips=True)[1]
    assert least <= 2 * extent.radius_px * frame.pixel <= most
