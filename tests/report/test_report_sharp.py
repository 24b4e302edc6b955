"""The words, meshes and figures of a finding, without a browser."""

import base64
import zlib
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from synthetic_report import balls, make_motion, make_report, make_sharp

from aspire_ginv.maps.difference import matched_difference
from aspire_ginv.report.motion import pack_motion
from aspire_ginv.report.packing import as_json, pack_steps
from aspire_ginv.report.page import room_for_data
from aspire_ginv.report.payload import build_payload
from aspire_ginv.report.sharp import add_sharp
from aspire_ginv.report.surfaces import CONTOURS, pack_series
from aspire_ginv.report.wording import gather_alike, put_in_words


def unpack_steps(text):
    planes = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8).reshape(4, -1)
    folded = 256 ** np.arange(4) @ planes
    return np.cumsum(np.where(folded % 2, -(folded + 1) // 2, folded // 2))


@pytest.fixture(scope="module")
def motion():
    return pack_motion(make_motion(500), 10**6)


def test_steps_come_back():
    values = np.array([[0, 5, -3], [2**20, -(2**20), 7]])
    np.testing.assert_array_equal(unpack_steps(pack_steps(values)), values.ravel())


@pytest.mark.parametrize("size", [24, 25])
def test_a_mesh_lies_on_the_contour_in_angstroms_from_the_central_voxel(size):
    series = pack_series(balls((4, -2, 1), size=size)[None], 2.0, 0.5, 40, 10**6)
    steps = unpack_steps(series["meshes"][0][CONTOURS.index(1)]["vertices"]).reshape(3, -1).T
    centre = 2 * (np.array([4, -2, 1]) + (size - 1) / 2 - size // 2)
    radii = np.linalg.norm(series["corner"] + series["unit"] * steps - centre, axis=1)
    np.testing.assert_allclose(radii, 6, atol=0.2)


def test_maps_of_noise_keep_to_their_budget_and_a_blank_one_has_no_mesh():
    noise = np.random.default_rng(0).standard_normal((2, 24, 24, 24))
    series = pack_series(noise, 1.0, 1.0, 40, 400_000)
    assert len(as_json(series)) <= 400_000 and len(series["meshes"]) == 2
    assert pack_series(np.zeros((1, 8, 8, 8)), 1.0, 0.0, 16, 10**6)["meshes"] == [[None] * len(CONTOURS)]


@pytest.mark.parametrize(
    "modes, states, closed, headline",
    [
        (0, 1, [], "Nothing moves above the noise"),
        (1, 1, [], "One state, and no clear motion"),
        (4, 1, [True], "One continuous motion, through a full circle"),
        (2, 3, [False], "Three states and one continuous motion"),
        (9, 12, [], "12 separate states"),
    ],
)
def test_the_headline(motion, modes, states, closed, headline):
    facts = motion["facts"] | {"states": motion["facts"]["states"][:1] * states}
    assert put_in_words(facts | {"modes": modes, "closed": closed})["headline"] == headline


def test_a_rare_state_keeps_its_digits(motion):
    rare = {"share": 0.0042, "share_low": 0.0031, "share_high": 0.0056}
    words = put_in_words(motion["facts"] | {"states": [motion["facts"]["states"][0], rare]})
    assert words["shares"] == [["70%", "68–72%"], ["0.42%", "0.31–0.56%"]]
    assert len(words["references"]) == 2 and "FSC" not in words["methods"]


def test_warnings_that_differ_only_in_a_number_become_one():
    others = ["The map of body_1 is poor.", "state_1.star has no halves.", "state_2 is small."]
    alike = [f"The map of state_{number} is poor." for number in (1, 2, 10)]
    assert gather_alike(alike + others) == ["The map of each of states 1, 2 and 10 is poor.", *others]


@pytest.mark.parametrize(
    "thresholds, words",
    [
        ((0.143, 0.143), "read at 0.143, the resolution was 9.0 Å for state 1 and 9.0 Å for state 2."),
        ((0.143, 0.5), "at 0.143, or at up to 0.5 where not validated, the resolution was 9.0 Å for state 1"),
        ((0.5, 0.5), "read at 0.5, the resolution was 9.0 Å for state 1 (not validated) and"),
    ],
)
def test_the_methods_give_the_threshold_that_was_used(motion, thresholds, words):
    maps = [{"name": f"state_{k}", "resolution": 9.0, "threshold": t} for k, t in enumerate(thresholds, 1)]
    maps = [row | {"validated": row["threshold"] < 0.5} for row in maps]
    assert words in put_in_words(motion["facts"] | {"maps": maps})["methods"]


@pytest.mark.parametrize(
    "changes, said, unsaid",
    [
        ([{}, {}], "and was not sharpened.", "B-factor"),
        ([{"b_factor": -80.0}, {}], "B-factor of −80 Å², except for state 2.", "not sharpened"),
        ([{"at_limit": True}] * 2, "4.0 Å for state 1 (the Nyquist limit)", "0.143"),
        ([{"at_limit": True}, {}], "had not yet fallen", "state 2 (the"),
        ([{}, {"resolution": 128.0}], "as its halves agree nowhere", "state 1 (the"),
        ([{"symmetry": "C1"}, {}], "No symmetry was applied to state 1.", "Local resolution"),
        ([{"resolution": None, "pixel": 0}] * 2, "in a box of 64 voxels.", "the resolution was"),
    ],
)
def test_the_methods_say_only_what_was_done_to_the_maps(motion, changes, said, unsaid):
    row = {"resolution": 4.0, "threshold": 0.143, "validated": True, "b_factor": 0.0, "symmetry": "C2"}
    maps = [
        row | {"name": f"state_{k}", "box_px": 64, "pixel": 2.0} | own for k, own in enumerate(changes, 1)
    ]
    methods = put_in_words(motion["facts"] | {"maps": maps, "symmetry": "C2"})["methods"]
    assert said in methods and unsaid not in methods


def test_the_methods_give_the_box_and_the_pixel_and_count_one_particle(motion):
    data = {"box": [256, 256], "pixel": [1.06, 1.0625], "fitted": 9.96}
    methods = put_in_words(motion["facts"] | {"data": data, "junk": 2, "wrongDefocus": 1})["methods"]
    assert "256 pixels of 1.06 to 1.062 Å across" in methods and methods.count("(1 particle)") == 2


def test_a_difference_shows_what_was_added_and_not_which_map_is_sharper():
    rest, added = balls((-5, 0, 0), (5, 0, 0)), balls((0, 0, 7))
    blurred = 3 * gaussian_filter(rest, 1.2, mode="wrap")
    change = matched_difference(blurred, rest + added, 10)
    assert added.flat[change.argmax()] > 0.9 and -change.min() < 0.4 * change.max()
    assert np.abs(matched_difference(blurred, rest, 10)).max() < 0.05 * change.max()


def test_the_papers_figures_have_real_text_and_its_methods_this_runs_numbers(motion):
    payload = {"motion": motion | {"facts": dict(motion["facts"])}}
    files = add_sharp(payload, make_sharp(), 10**7)
    labels = {"shares.svg": "State", "landscape.svg": "Turn of body 2 (°)", "fsc.svg": "State 2, 13.0 Å"}
    labels |= {"maps.svg": "State 2", "local_resolution.svg": "State 1"}
    labels |= {"difference_maps.svg": "State 2 − state 1: red is more, blue is less"}
    assert set(files) == {*labels, "methods.txt", "table.csv", "state_2_minus_state_1.mrc"}
    for name, label in labels.items():
        assert label in [node.text for node in ElementTree.fromstring(files[name]).iterfind(".//{*}text")]
    for words in (
        "500 particles",
        "1.2.3",
        "(10 particles)",
        "70% (68–72%)",
        "±14.0°",
        "13.0 Å for state 2",
        "jmb",
    ):
        assert words in files["methods.txt"].decode()


def test_a_million_particles_leave_room_for_the_lasso_and_the_sharp_maps():
    report, rng = make_report(1_000_000), np.random.default_rng(0)
    report.motion, sharp = make_motion(1_000_000), make_sharp()
    for maps in report.motion.movies[0].maps, *sharp.state_maps.values():
        maps += 0.3 * rng.standard_normal(maps.shape)  # dust, which is what makes a mesh large
    payload = build_payload(report, room_for_data())
    sharp.pending = ["the figures"]
    add_sharp(payload, sharp, room_for_data())
    assert len(as_json(payload)) <= room_for_data()
    assert len(payload["everyone"]["axes"]) >= 2 and payload["motion"]["sharpStates"]["numbers"] == [1, 2]
