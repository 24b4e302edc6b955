"""The comparison with RELION's Class2D runs, and draws both. Nothing is timed."""

from PIL import Image
from stacks import ctf_project, hinge

from scripts.benchmarks import classes


def test_classes_benchmark(tmp_path, relion, capsys):
    star, picture = ctf_project(tmp_path, hinge(30)[0])[0], tmp_path / "classes.png"
    classes.main([str(star), "-o", str(picture), "--n", "2", "--iterations", "1", "--relion-size", "16"])
    assert "RELION's Class2D, 1 iterations" in capsys.readouterr().out
    assert Image.open(picture).height == 2 * (classes.TEXT_PX + classes.TILE_PX)
