import json
import shutil

import pytest
from particle_files import cs_project, publish, star_project

from aspire_ginv.errors import InputError
from aspire_ginv.io.inputs.particles import read_particles
from aspire_ginv.io.outputs.results import reopen_input


def pairs(path, name, **values):
    path.write_text(f"data_{name}\n\n" + "".join(f"_{label} {value}\n" for label, value in values.items()))
    return path


def relion_job(folder, table="run_it003", files="run_it003", symmetry="d2", in_3d=1, **more):
    folder.mkdir(parents=True, exist_ok=True)
    optimiser = {
        "rlnExperimentalDataStarFile": f"Refine3D/job007/{files}_data.star",
        "rlnOrientSamplingStarFile": f"Refine3D/job007/{files}_sampling.star",
        "rlnParticleDiameter": 12.5,
        "rlnCtfDataArePhaseFlipped": 0,
    }
    pairs(folder / f"{files}_optimiser.star", "optimiser_general", **optimiser | more)
    pairs(
        folder / f"{files}_sampling.star",
        "sampling_general",
        rlnIs3DSampling=in_3d,
        rlnSymmetryGroup=symmetry,
    )
    return star_project(folder).rename(folder / f"{table}_data.star")


def facts(path):
    particles = read_particles(path)
    return particles.symmetry, particles.diameter_angstrom, particles.ctf.flipped.all()


def test_a_real_job(shared):
    assert facts(shared / "data/apoferritin/Class3D/run_it003_data.star") == ("O", 140, False)
    assert facts(shared / "data/apoferritin/particles.star") == (None, None, False)


@pytest.mark.parametrize(
    ("job", "expected"),
    [
        ({}, ("D2", 12.5, False)),
        ({"table": "run", "files": "run"}, ("D2", 12.5, False)),
        ({"table": "run", "files": "run_it017"}, ("D2", 12.5, False)),
        ({"rlnCtfDataArePhaseFlipped": 1, "rlnParticleDiameter": -1}, ("D2", None, True)),
        ({"in_3d": 0, "symmetry": "C1"}, (None, 12.5, False)),
        ({"symmetry": "C2v", "rlnParticleDiameter": "nan"}, (None, None, False)),
        ({"table": "other"}, (None, None, False)),
        ({"rlnExperimentalDataStarFile": "other_data.star"}, (None, None, False)),
    ],
)
def test_what_a_relion_job_says(tmp_path, job, expected):
    table = relion_job(tmp_path, **job)
    (tmp_path / "link.star").symlink_to(table)
    assert facts(table) == facts(tmp_path / "link.star") == expected


def test_a_changed_or_damaged_job_file_changes_the_fingerprint_and_refuses_nothing(tmp_path):
    table, prints = relion_job(tmp_path), set()
    for kind in ("sampling", "optimiser"):
        prints.add(read_particles(table).fingerprint())
        (tmp_path / f"run_it003_{kind}.star").write_bytes(b"\0\1")
    particles = read_particles(table)
    assert len(prints | {particles.fingerprint()}) == 3
    assert "run_it003_optimiser.star" in particles.warnings[0]


@pytest.mark.parametrize(
    ("job", "symmetry"),
    [
        ({"uid": "J2", "params_spec": {"refine_symmetry": {"value": "D7"}}}, "D7y"),
        ({"uid": "J2", "spec": {"params": {"refine_symmetry": "I"}}}, "I1"),
        ({"uid": "J3", "params_spec": {"refine_symmetry": {"value": "C2"}}}, None),
        ({"uid": "J2", "params_spec": {}}, None),
        ([1], None),
    ],
)
def test_what_a_cryosparc_job_says(tmp_path, job, symmetry):
    table = cs_project(tmp_path)
    table.with_name("job.json").write_text(json.dumps(job))
    particles = read_particles(table)
    assert particles.symmetry == particles.symmetry_given(None) == symmetry
    assert [particles.symmetry_given(name) for name in ("d3", "D2", "o")] == ["D3y", "D2", "O"]


def test_an_optimiser_file_opens_its_particles(tmp_path):
    table = relion_job(tmp_path / "Refine3D/job007", rlnCtfDataArePhaseFlipped=1)
    optimiser = table.with_name("run_it003_optimiser.star")
    elsewhere = shutil.copy(optimiser, tmp_path / "copy.star")
    assert facts(optimiser) == facts(elsewhere) == ("D2", 12.5, True)
    out = publish(tmp_path / "out", read_particles(optimiser))
    optimiser.unlink()
    assert reopen_input(out).ctf.flipped.all()
    assert read_particles(out / "particles.star", datadir=table.parent).ctf.flipped.all()
    table.unlink()
    with pytest.raises(
        InputError, match="copy.star names the table .*run_it003_data.star', which is missing"
    ):
        read_particles(elsewhere)
