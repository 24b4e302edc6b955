import os
import subprocess
import sys
import time
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np
import pytest
import starfile
from particle_files import OPTICS, made_up_result, publish, star_project, write_mrc, write_table

from aspire_ginv.cli.relion import main
from aspire_ginv.io.inputs.particles import read_particles

JOB = Path("External/job001")
CALL = ["--o", f"{JOB}/", "--in_parts", "input.star"]


@pytest.fixture
def calls(tmp_path, monkeypatch):
    """The arguments of each call of embed, which is replaced by a made-up result."""
    seen = []

    def run(argv):
        seen.append(argv)
        publish(Path(argv[3]), read_particles(argv[1]), made_up_result(6))
        return 0

    star_project(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("aspire_ginv.cli.main.run", run)
    return seen


def endings():
    return [path.name.removeprefix("RELION_JOB_") for path in JOB.glob("RELION_JOB_*")]


def test_labels_become_options(calls):
    labels = f"--max_shift 0 --overwrite Yes --plain No --phase-flipped --j 3 --pipeline_control {JOB}/"
    assert main([*CALL, "--where", "-1", "< phi_1 < 0.5", *labels.split()]) == 0
    assert calls == [
        f"embed input.star -o {JOB} --max-shift 0 --overwrite --phase-flipped --threads 3".split()
    ]
    assert endings() == ["EXIT_SUCCESS"]
    node = starfile.read(JOB / "RELION_OUTPUT_NODES.star")["rlnPipeLineNodeName"][0]
    assert node == f"{JOB}/subset.star" and len(read_particles(node)) == 2


@pytest.mark.parametrize(("version", "label"), [(30001, "ParticlesData"), (50001, "ParticleGroupMetadata")])
def test_the_node_suits_relion_4_and_5(calls, version, label):
    Path("default_pipeline.star").write_text(f"# version {version}\n_rlnPipeLineNodeTypeLabel #2\n")
    assert main(CALL) == 0
    nodes = starfile.read(JOB / "RELION_OUTPUT_NODES.star", always_dict=True)["output_nodes"]
    assert nodes.values.tolist() == [[f"{JOB}/particles.star", 3, f"{label}.star.relion"]]


@pytest.mark.parametrize("more", [["--where", "phi_1 >"], ["--in_mics", "a.star"], ["--in_parts"]])
def test_mistakes_fail_before_the_work(calls, more):
    JOB.mkdir(parents=True)
    (JOB / "RELION_JOB_EXIT_SUCCESS").touch()
    assert main(CALL + more) == 2
    assert (calls, endings()) == ([], ["EXIT_FAILURE"])


def test_a_refusal_of_embed_is_a_failure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(CALL) == 2
    assert [path.name for path in JOB.iterdir()] == ["RELION_JOB_EXIT_FAILURE"]


def test_errors_reach_the_folder_once_where_relion_does_not_send_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main([*CALL, "--where", "phi_1 > 0"]) == 2
    with open(JOB / "run.err", "a") as log, redirect_stderr(log):  # as a queue's script does
        assert main([*CALL, "--where", "phi_1 > 0"]) == 2
    assert (JOB / "run.err").read_text().count("input.star does not exist") == 2
    assert main([*CALL, "--where", "phi_1"]) == 2  # what the shell leaves of phi_1 > 0
    assert "in quotes" in (JOB / "run.err").read_text()


def test_abort(calls, monkeypatch):
    def run(argv):
        JOB.mkdir(parents=True)
        (JOB / "RELION_JOB_ABORT_NOW").touch()
        time.sleep(20)

    monkeypatch.setattr("aspire_ginv.cli.main.run", run)
    assert main(CALL) != 0
    assert endings() == ["EXIT_ABORTED"]


def test_relions_pipeliner_runs_the_job(relion, tmp_path):
    write_mrc(tmp_path / "stack.mrcs", np.random.default_rng(0).normal(size=(40, 16, 16)))
    names = [f"{i + 1}@stack.mrcs" for i in range(40)]
    write_table(tmp_path / "input.star", names, OPTICS | {"rlnImageSize": [16]})
    (tmp_path / "default_pipeline.star").write_text("data_pipeline_general\n_rlnPipeLineJobCounter 1\n")
    options = [
        f"External executable: == {Path(sys.executable).with_name('aspire-ginv-relion')}",
        "Input particles:  == input.star",
        "Param1 - label: == where",
        'Param1 - value: == "10 > index"',
    ]
    for arguments in (
        ["--addJob", "External", "--addJobOptions", ";".join(options)],
        ["--RunJobs", f"{JOB}/", "--schedule", "test", "--sec_wait_after", "1"],
    ):
        subprocess.run(["relion_pipeliner", *arguments], cwd=tmp_path, check=True, timeout=300)
    assert os.path.exists(tmp_path / JOB / "RELION_JOB_EXIT_SUCCESS"), (
        tmp_path / JOB / "run.err"
    ).read_text()
    nodes = starfile.read(tmp_path / "default_pipeline.star")["pipeline_nodes"]
    assert [f"{JOB}/subset.star", 3] in nodes.values.tolist()
    assert len(read_particles(tmp_path / JOB / "subset.star")) == 10
    assert (tmp_path / JOB / "run.err").read_text().count("Wrote 10 of 40 rows") == 1
