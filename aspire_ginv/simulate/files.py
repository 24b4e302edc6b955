"""Write a simulation as the files that a user would have, with the truth in a file of its own."""

from __future__ import annotations

from pathlib import Path

import mrcfile
import numpy as np
import pandas as pd
import starfile
from scipy.spatial.transform import Rotation

from ..io.inputs.symmetry import point_group
from .all_views import SimulatedViews
from .channel import ATOM_NAMES, BOX_ANGSTROM, SYMMETRY, SimulatedChannels, channel_subunit
from .point_sets import SimulatedPoints
from .projections import SimulatedImages


def write_simulation(
    simulation: SimulatedImages | SimulatedPoints | SimulatedViews,
    folder: str | Path,
    half_sets: bool = False,
) -> None:
    """Write `particles.mrcs` and `particles.star`, or `points.npy`, and `truth.csv` beside them.

    A molecule seen from all sides also gets `refined.star`, with poses, origins and any `half_sets`.
    """
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    if isinstance(simulation, SimulatedPoints):
        np.save(folder / "points.npy", simulation.points)
    else:
        _write_images(simulation, folder / "particles.mrcs")
        tables = _star_tables(simulation, "particles.mrcs")
        starfile.write(tables, folder / "particles.star")
        if isinstance(simulation, SimulatedViews):
            origins_angstrom = simulation.refined_origins_px * simulation.pixel_angstrom
            poses = _pose_columns(simulation.refined_rotations, origins_angstrom)
            if half_sets:
                poses["rlnRandomSubset"] = 1 + poses.index % 2
            starfile.write(tables | {"particles": tables["particles"].join(poses)}, folder / "refined.star")
    truth = _truth_table(simulation)
    truth.to_csv(folder / "truth.csv", index_label="index", float_format="%.6f", lineterminator="\n")


def write_channels(simulation: SimulatedChannels, folder: Path) -> None:
    """Write `particles.mrcs`, `refined.star`, `truth.csv`, and `model.pdb`, which has all lids down."""
    _write_images(simulation, folder / "particles.mrcs")
    tables, origins_px = _star_tables(simulation, "particles.mrcs"), simulation.refined_origins_px
    rows = tables["particles"].join(
        _pose_columns(simulation.refined_rotations, origins_px * simulation.pixel_angstrom)
    )
    rows["rlnMicrographName"] = [f"micrograph_{number + 1}.mrc" for number in simulation.micrographs]
    starfile.write(
        tables | {"particles": rows.assign(rlnRandomSubset=1 + rows.index % 2)}, folder / "refined.star"
    )
    truth = pd.DataFrame({f"up_{k}": own for k, own in enumerate(simulation.up.T, 1)})
    truth.to_csv(folder / "truth.csv", index_label="index", lineterminator="\n")
    _write_model(folder / "model.pdb")


def _write_model(path: Path) -> None:
    import gemmi

    subunit, structure, model = channel_subunit(), gemmi.Structure(), gemmi.Model(1)
    for name, turn in zip("ABC", point_group(SYMMETRY)):
        chain = gemmi.Chain(name)
        for number, places in zip(subunit.numbers, subunit.atoms_angstrom @ turn.T + BOX_ANGSTROM / 2):
            residue = gemmi.Residue()
            residue.name, residue.seqid = "ALA", gemmi.SeqId(int(number), " ")
            for atom_name, place in zip(ATOM_NAMES, places):
                atom = gemmi.Atom()
                atom.name, atom.element, atom.pos = (
                    atom_name,
                    gemmi.Element(atom_name[0]),
                    gemmi.Position(*place),
                )
                residue.add_atom(atom)
            chain.add_residue(residue)
        model.add_chain(chain)
    structure.add_model(model)
    structure.write_pdb(str(path))


def _truth_table(simulation: SimulatedImages | SimulatedPoints | SimulatedViews) -> pd.DataFrame:
    if isinstance(simulation, SimulatedViews):
        state = simulation.state
        truth = pd.DataFrame({"state": state, "torsion_deg": state * simulation.molecule.swing_deg})
        if simulation.bound is not None:
            truth["bound"] = simulation.bound.astype(int)
        origins_angstrom = simulation.origins_px * simulation.pixel_angstrom
        return truth.join(_pose_columns(simulation.rotations, origins_angstrom))
    truth = pd.DataFrame({"torsion_deg": simulation.torsion_deg})
    if isinstance(simulation, SimulatedImages):
        truth["angle_deg"] = simulation.angle_deg
        truth[["shift_x_px", "shift_y_px"]] = simulation.shift_px
        truth["is_junk"] = simulation.is_junk.astype(int)
    return truth


def _pose_columns(rotations: np.ndarray, origins_angstrom: np.ndarray) -> pd.DataFrame:
    angles_deg = Rotation.from_matrix(rotations).inv().as_euler("ZYZ", degrees=True)
    names = ["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi", "rlnOriginXAngst", "rlnOriginYAngst"]
    return pd.DataFrame(np.column_stack([angles_deg, origins_angstrom]), columns=names)


def _write_images(simulation: SimulatedImages | SimulatedViews | SimulatedChannels, path: Path) -> None:
    with mrcfile.new(path, overwrite=True) as stack:
        stack.set_data(simulation.images)
        stack.set_image_stack()
        stack.voxel_size = simulation.pixel_angstrom


def _star_tables(
    simulation: SimulatedImages | SimulatedViews | SimulatedChannels, stack_name: str
) -> dict[str, pd.DataFrame]:
    """RELION 3.1's two tables. It wants a microscope's settings even for images with no CTF."""
    n, size_px, _ = simulation.images.shape
    ctf = simulation.ctf
    optics = {
        "rlnOpticsGroupName": "opticsGroup1",
        "rlnOpticsGroup": 1,
        "rlnVoltage": ctf.voltage_kv[0] if ctf else 300.0,
        "rlnSphericalAberration": ctf.spherical_aberration_mm[0] if ctf else 2.7,
        "rlnAmplitudeContrast": ctf.amplitude_contrast[0] if ctf else 0.1,
        "rlnImagePixelSize": simulation.pixel_angstrom,
        "rlnImageSize": size_px,
        "rlnImageDimensionality": 2,
    }
    names = [f"{number:06d}@{stack_name}" for number in range(1, n + 1)]
    particles = pd.DataFrame({"rlnImageName": names, "rlnOpticsGroup": 1})
    if ctf:
        particles["rlnDefocusU"] = ctf.defocus_u_angstrom
        particles["rlnDefocusV"] = ctf.defocus_v_angstrom
        particles["rlnDefocusAngle"] = np.degrees(ctf.defocus_angle_rad)
    else:
        optics["rlnCtfDataAreCtfCorrected"] = 1  # so that no reader asks where the CTF is
    return {"optics": pd.DataFrame([optics]), "particles": particles}
