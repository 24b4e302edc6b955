import gzip

import gemmi
import numpy as np
import pytest

from aspire_ginv.errors import InputError
from aspire_ginv.io.inputs.structures import holds_points, read_points

POINTS = np.random.default_rng(0).uniform(-20, 20, (4, 5, 3)).round(3)


def ensemble(models):
    text = ""
    for number, atoms in enumerate(models, 1):
        text += f"MODEL     {number:4d}\n"
        for index, (x, y, z) in enumerate(atoms, 1):
            text += (
                f"ATOM  {index:5d}  CA  ALA A{index:4d}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00           C\n"
            )
        text += "HETATM   99  O   HOH A  99       0.000   0.000   0.000  1.00  0.00           O\nENDMDL\n"
    return text + "END\n"


@pytest.mark.parametrize("name", ["a.pdb", "a.PDB", "a.ent", "a.pdb.gz", "a.cif", "a.mmcif", "a.cif.gz"])
def test_each_model_is_a_point_set(tmp_path, name):
    text = ensemble(POINTS)
    if "cif" in name:
        text = gemmi.read_pdb_string(text).make_mmcif_document().as_string()
    path = tmp_path / name
    path.write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
    assert holds_points(path)
    np.testing.assert_allclose(read_points(path), POINTS)


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "i2"])
def test_arrays(tmp_path, dtype):
    np.save(tmp_path / "a.npy", POINTS.astype(dtype))
    assert holds_points(tmp_path / "a.npy")
    np.testing.assert_array_equal(read_points(tmp_path / "a.npy"), POINTS.astype(dtype))


def test_images_and_other_files_are_not_points(tmp_path):
    np.save(tmp_path / "images.npy", np.zeros((3, 8, 8)))
    (tmp_path / "text.npy").write_text("not an array")
    assert not any(holds_points(tmp_path / name) for name in ("images.npy", "text.npy", "no.npy", "a.mrcs"))


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{"a": 1}]), "array of numbers"),
        (POINTS[0], r"shape \(5, 3\)"),
        (POINTS.astype(complex), "real numbers"),
        (POINTS * np.array([1, 1, np.nan, 1])[:, None, None], "point set 2"),
    ],
)
def test_bad_arrays(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read_points(tmp_path / "a.npy")


def test_a_cut_array(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, POINTS)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="not a whole"):
        read_points(path)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.pdb", ensemble(POINTS[:1]), "one model"),
        ("a.pdb", ensemble([POINTS[0], POINTS[1, :4]]), "4 atoms of model 2"),
        ("a.pdb", "", "is empty"),
        ("a.pdb", "END\n", "no atoms"),
        ("a.cif", "data_x\nloop_\n_a.b\n_a.c\n1\n", "cannot be read"),
        ("a.cif", "", "a.cif"),
    ],
    ids=["one model", "missing atom", "empty PDB", "no atoms", "broken mmCIF", "empty mmCIF"],
)
def test_bad_structures(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_points(tmp_path / name)


@pytest.mark.parametrize("suffix", [".pdb", ".cif"])
@pytest.mark.parametrize(("encoding", "ending"), [("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("utf-8", "\r")])
def test_structures_as_editors_save_them(tmp_path, suffix, encoding, ending):
    atom = "ATOM      1  CA  GLY A   1       {}.000   2.000   3.000  1.00  0.00           C"
    text = "".join(f"MODEL        {m}\n{atom.format(m)}\nENDMDL\n" for m in (1, 2))
    if suffix == ".cif":
        structure = gemmi.read_pdb_string(text)
        structure.setup_entities()
        text = structure.make_mmcif_document().as_string()
    path = tmp_path / f"a{suffix}"
    path.write_bytes(text.replace("GLY", "GLÝ").replace("\n", ending).encode(encoding))
    np.testing.assert_array_equal(read_points(path), [[[1, 2, 3]], [[2, 2, 3]]])
