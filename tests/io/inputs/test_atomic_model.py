"""Models as people have them, the residues that --focus names, and the files that are written of them."""

import gzip

import gemmi
import numpy as np
import pytest
from models import C3, SUBUNIT, as_models, atom_line, chain_lines, trimer_lines

from aspire_ginv.errors import InputError
from aspire_ginv.io.inputs.atomic_model import read_model
from aspire_ginv.io.inputs.selection import select_residues
from aspire_ginv.io.outputs.models import write_mmcif, write_nmd
from aspire_ginv.settings import Settings

RESIDUES = len(SUBUNIT.numbers)
UNTIDY = [
    *(atom_line(name, "GLY", "A", -1, (k, 0, 0)) for k, name in enumerate(("N", "CA", "H"))),
    *(atom_line(name, "SER", "A", 0, (3 + k, 0, 0)) for k, name in enumerate(("N", "CA"))),
    *(atom_line("OG", "SER", "A", 0, (4, k, 1), alt=alt) for k, alt in enumerate("AB")),
    *(atom_line(name, "MSE", "A", 0, (6 + k, 0, 0), code="A") for k, name in enumerate(("N", "CA"))),
    *(atom_line(name, "ATP", "A", 501, (k, 9, 0)) for k, name in enumerate(("C4'", "O3'"))),
    atom_line("CA", "CA", "A", 502, (0, 12, 0), element="CA"),
    atom_line("O", "HOH", "A", 601, (0, 15, 0)),
    *(atom_line(name, "G", "R", k, (6 * k, j, 20)) for k in (1, 2) for j, name in enumerate(("C4'", "O3'"))),
]


def test_waters_hydrogens_and_alternatives_are_kept_but_add_no_weight(tmp_path):
    (model,) = as_models(tmp_path, UNTIDY)
    assert len(model.positions) == len(UNTIDY)
    assert model.labels.tolist() == ["-1", "0", "0A", "501", "502", "601", "1", "2"]
    assert model.masses.tolist() == [2, 3, 2, 2, 1, 0, 2, 2]
    assert (model.anchors >= 0).tolist() == [True] * 3 + [False] * 3 + [True] * 2


@pytest.mark.parametrize("name", ["model.cif", "model.cif.gz", "1abc.pdb1.gz", "unzipped.pdb.gz", "MODEL"])
def test_the_content_tells_the_format(tmp_path, name):
    text = "\n".join(chain_lines())
    if ".cif" in name:
        structure = gemmi.read_pdb_string(text)
        structure.setup_entities()
        text = "data_comp_list\n_chem_comp.id LIG\n" + structure.make_mmcif_document().as_string()
    zipped = name.endswith(".gz") and not name.startswith("unzipped")
    (tmp_path / name).write_bytes(gzip.compress(text.encode()) if zipped else text.encode())
    (model,) = read_model(tmp_path / name)
    np.testing.assert_allclose(model.positions, SUBUNIT.atoms_angstrom.reshape(-1, 3), atol=1e-3)


@pytest.mark.parametrize("chain", [" ", "P"])
def test_segments_name_chains_that_have_no_name_of_their_own(tmp_path, chain):
    lines = [line for k, g in enumerate(C3) for line in chain_lines(chain, g, segment=f"PRO{k}", element="")]
    (model,) = as_models(tmp_path, lines)
    assert model.chains.tolist() == np.repeat(["PRO0", "PRO1", "PRO2"], RESIDUES).tolist()
    assert (model.anchors >= 0).all() and (model.weights == 1).all()


def test_an_ensemble_gives_its_first_model_and_an_assembly_all(tmp_path):
    def models(*parts):
        return [line for k, own in enumerate(parts, 1) for line in (f"MODEL {k:8}", *own, "ENDMDL")]

    (first,) = as_models(tmp_path, models(chain_lines(), chain_lines(shift=1.5)))
    np.testing.assert_allclose(first.positions, SUBUNIT.atoms_angstrom.reshape(-1, 3), atol=1e-3)
    whole, _ = as_models(tmp_path, models(*(chain_lines("A", g) for g in C3)))
    assert [part.name for part in whole.parts] == ["A", "B", "C"]


def test_an_assemblys_operators_are_applied(shared):
    assembly, own = read_model(shared / "data/ferritin_4y08.pdb.gz")
    assert len({part.name for part in assembly.parts}) == 24
    assert assembly.weights.sum() == pytest.approx(24 * own.weights.sum())


@pytest.mark.slow
def test_serial_numbers_may_overflow(tmp_path):
    lines = [
        atom_line(
            "CA", "ALA", "ABCDEFGHIJK"[k // 9999], k % 9999 + 1, (k % 9999 * 0.1, k // 9999, 0), serial=serial
        )
        for k in range(100_010)
        for serial in [k + 1 if k < 99_999 else ("*****", "A0000", "186a0")[k % 3]]
    ]
    assert (as_models(tmp_path, lines)[0].anchors >= 0).sum() == 100_010


@pytest.mark.parametrize(
    "content, cause",
    [
        (b"", "is empty"),
        (b"no atoms here\n", "holds no atoms"),
        (UNTIDY[12].encode(), "other than water"),
        (gzip.compress(UNTIDY[0].encode())[:-12], "cannot be read"),
        (UNTIDY[0].replace("   0.000", "     nan").encode(), "NaN"),
        (b"MAP \0\0\0", "not text"),
    ],
)
def test_what_is_no_model_is_refused(tmp_path, content, cause):
    (tmp_path / "bad.pdb").write_bytes(content)
    with pytest.raises(InputError, match=f"bad.pdb.*{cause}"):
        read_model(tmp_path / "bad.pdb")


@pytest.mark.parametrize(
    "text, rows",
    [
        ("A:-1-0", [0, 1, 2]),
        ("A:0", [1]),
        ("A: 0A – 501", [2, 3]),
        ("A:-1,501 R:2", [0, 3, 7]),
        ("atp", [3]),
        ("R:1,ATP,A:CA", [3, 4, 6]),
        ("R", [6, 7]),
        ("0-1", [1, 2, 6]),
    ],
)
def test_a_focus_names_residues(tmp_path, text, rows):
    assert np.flatnonzero(select_residues(as_models(tmp_path, UNTIDY)[0], text, "m.pdb")).tolist() == rows


@pytest.mark.parametrize(
    "text, cause",
    [
        ("Z:1", "m.pdb has A, R"),
        ("A:900-910", "-1 to 502, and ATP, CA"),
        ("HOH", "not in m.pdb"),
        ("", "not in"),
    ],
)
def test_a_focus_that_names_nothing_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        select_residues(as_models(tmp_path, UNTIDY)[0], text, "m.pdb")


@pytest.mark.parametrize(
    "given, cause",
    [
        ({"model": "m.pdb"}, "--model goes with --motion"),
        ({"motion": True, "focus": "A"}, "Give that with --model"),
        ({"motion": True, "model": "m.pdb", "focus": "A", "mask": "m.mrc"}, "contradicts"),
    ],
)
def test_flags_that_do_not_go_together(given, cause):
    with pytest.raises(InputError, match=cause):
        Settings(**given)


def test_a_written_model_keeps_its_atoms_and_their_order(tmp_path):
    (model,) = as_models(tmp_path, UNTIDY)
    values = np.arange(len(UNTIDY), dtype=float)
    write_mmcif(tmp_path / "out.cif", model, [model.positions + 5], "Moved", values)
    (again,) = read_model(tmp_path / "out.cif")
    for name in ("chains", "labels", "names", "atom_names", "weights"):
        assert getattr(again, name).tolist() == getattr(model, name).tolist()
    np.testing.assert_allclose(again.positions, model.positions + 5)
    assert [site.atom.b_iso for site in gemmi.read_structure(str(tmp_path / "out.cif"))[0].all()] == [*values]

    kept = model.atom_names == "N"
    write_mmcif(tmp_path / "morph.cif", model, [model.positions + k for k in range(3)], "Moved", kept=kept)
    morph = gemmi.read_structure(str(tmp_path / "morph.cif"))
    places = [[site.atom.pos.tolist() for site in each.all()] for each in morph]
    np.testing.assert_allclose(places, [model.positions[kept] + k for k in range(3)])


def test_an_nmd_mode_is_a_unit_vector_and_its_scale(tmp_path):
    (model,) = as_models(tmp_path, trimer_lines())
    field = np.random.default_rng(0).normal(size=model.positions.shape)
    write_nmd(tmp_path / "m.nmd", model, model.positions, [field])
    lines = {words[0]: words[1:] for words in map(str.split, (tmp_path / "m.nmd").read_text().splitlines())}
    assert len(lines["resids"]) == len(lines["chainids"]) == len(lines["coordinates"]) / 3 == 3 * RESIDUES
    _, scale, *vector = map(float, lines["mode"])
    np.testing.assert_allclose(scale * np.array(vector), field[model.anchors].ravel(), atol=1e-3)
