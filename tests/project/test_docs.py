"""The manual's commands run, its links lead somewhere, and its reference is complete."""

import ast
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import starfile
from aspire.source import ArrayImageSource
from scipy.stats import spearmanr
from stacks import hinge, save_star, with_noise

import aspire_ginv
from aspire_ginv.cli.main import commands, run
from aspire_ginv.simulate.all_views import simulate_all_views
from aspire_ginv.simulate.files import write_simulation
from scripts.paper.points import resultant_length

ROOT = Path(__file__).resolve().parents[2]


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return "".join(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL))


def run_commands(page):
    """Each installed program is launched once. Its other lines run here, which spares their imports."""
    lines = [shlex.split(line) for line in blocks(page, "sh").splitlines()]
    launched = {line[0]: line for line in lines}.values()
    for line in lines:
        if line in launched:
            subprocess.run(
                [shutil.which(line[0], path=Path(sys.executable).parent) or line[0], *line[1:]], check=True
            )
        else:
            assert line[0] == "aspire-ginv" and run(line[1:]) == 0


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_tutorial(relion):
    images = hinge(300, snr=None)[0]
    images[:6] = 0
    star = save_star(Path("Extract/job007"), with_noise(images, 1, np.random.default_rng(0)))
    star.rename(star.with_name("particles.star"))
    truth = simulate_all_views(600, size=16, snr=1, origin_error_px=0.1)
    for job, grid in (("job020", "apo"), ("job030", "atp")):
        own = truth if grid == "apo" else simulate_all_views(400, size=16, snr=1, origin_error_px=0.1, seed=1)
        write_simulation(own, folder := Path("Refine3D", job))
        tables = starfile.read(folder / "refined.star")
        rows = tables["particles"].assign(rlnMicrographName=f"{grid}.mrc")[own.state > 0.4 * (grid == "atp")]
        rows["rlnImageName"] = rows["rlnImageName"].str.replace("@", f"@{folder}/")
        starfile.write(tables | {"particles": rows}, folder / "run_data.star")
    Path("selection.txt").write_text("3\n5\n")
    run_commands("tutorial.md")

    def rows(name):
        return np.array(
            [int(image.split("@")[0]) - 1 for image in starfile.read(name)["particles"]["rlnImageName"]]
        )

    assert len(rows("one-end.star")) > 100 and truth.state[rows("one-end.star")].std() < 0.16
    assert len(rows("rest.star")) == 598
    shift = np.genfromtxt("both/differences.csv", delimiter=",", names=True)["difference"]
    assert abs(shift) == pytest.approx(0.73, abs=0.2) and Path("both/paper/condition_landscapes.svg").exists()
    for name in "ginv/movie/frames_010.mrc", "ginv/bodies/body_2.mrc", "one-end/selection.mrc":
        assert mrcfile.read(name).shape == (16, 16, 16)
    assert rows("clean.star").min() == 6 and len(rows("clean.star")) > 285
    assert len(mrcfile.read("classes.mrcs")) == 2
    assert mrcfile.read("averages.mrcs").shape == (10, 32, 32) and Path("averages.gif").exists()
    assert (
        Path("External/job021/RELION_JOB_EXIT_SUCCESS").exists() and Path("External/job021/mean.mrc").exists()
    )


def test_aspire_page():
    images, bend = hinge(200)
    names = {"source": ArrayImageSource(images, pixel_size=2)}
    exec(blocks("aspire.md", "python"), names)
    assert names["first_averages"].shape == (4, 32, 32)
    assert abs(spearmanr(names["phi_1"], bend).statistic) > 0.99
    assert len(starfile.read("one-state.star")["particles"]) == names["one_state"].n > 70


def test_groups_page():
    run_commands("groups.md")
    names = {}
    exec(blocks("groups.md", "python"), names)
    torsion_deg = np.genfromtxt("hinge/truth.csv", delimiter=",", names=True)["torsion_deg"]
    assert resultant_length(np.load("hinge-embedding/z.npy"), torsion_deg) > 0.95
    assert resultant_length(names["circle"], torsion_deg) > 0.95
    scores = {name: abs(spearmanr(z, names["t"])[0]) for name, z in names.items() if name.startswith("by_")}
    assert len(scores) == 4
    assert min(scores.values()) > 0.99, scores
    np.testing.assert_allclose(names["spectrum"], [0, 2, 6, 12], rtol=0.03, atol=1e-8)


def test_the_reference_lists_every_public_name_and_flag():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `(\w+)` \|", text.split("## Python")[1], re.MULTILINE)
    assert sorted(listed) == sorted(aspire_ginv.__all__)
    assert all(getattr(aspire_ginv, name).__doc__ for name in listed)
    for name, command in commands.commands.items():
        section = text.split(f"### `aspire-ginv {name}")[1].split("###")[0]
        flags = {parameter.opts[0] for parameter in command.params if parameter.opts[0].startswith("-")}
        if "It takes `embed`'s flags" in section:
            section += text.split("### `aspire-ginv embed")[1].split("###")[0]
        assert flags - set(re.findall(r"-+[a-z-]+", section)) <= {"--overwrite"}, name


def test_each_function_in_the_models_tables_exists_and_has_a_direct_test():
    def names(path, kinds, field):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        return {getattr(node, field) for node in nodes if isinstance(node, kinds)}

    kinds = ast.FunctionDef, ast.ClassDef
    defined = [names(path, kinds, "name") for path in (ROOT / "aspire_ginv").rglob("*.py")]
    tests = [
        path for folder in ("heterogeneity", "volumes") for path in (ROOT / "tests" / folder).rglob("*.py")
    ]
    used = [names(path, ast.Name, "id") | names(path, ast.Attribute, "attr") for path in tests]
    cells = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs/model.md").read_text(encoding="utf-8"), re.MULTILINE)
    named = [set(name.split(".")) for name in re.findall("`(.*?)`", " ".join(cells))]
    assert len(named) > 30
    for files in (defined, used):
        assert [name for name in named if not any(name <= each for each in files)] == []


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            assert (path := page.parent / target).exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
                ], anchor
