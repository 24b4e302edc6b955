"""The files that --motion adds to a result, and those of a 3D movie."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple, TypeVar
from xml.etree import ElementTree

import numpy as np

from ...errors import InputError
from ...runtime.records import from_arrays
from .results import damaged

T = TypeVar("T")
MEAN_NAME, VARIANCE_NAME, POSES_NAME, FIT_NAME = "mean.mrc", "variance.mrc", "poses.npz", "fit.npz"
STATES_NAME, LANDSCAPE_NAME, LIKELIHOODS_NAME = "states.csv", "landscape.csv", "likelihoods.npz"
COMPARISON_NAMES = "conditions.csv", "condition_landscapes.csv", "differences.csv"
_SUBUNIT_NAMES = [
    f"{own}{name}.csv" for own in ("", "condition_") for name in ("subunits", "counts", "coupling")
]
MOTION_NAMES = (
    MEAN_NAME,
    VARIANCE_NAME,
    POSES_NAME,
    FIT_NAME,
    STATES_NAME,
    LANDSCAPE_NAME,
    LIKELIHOODS_NAME,
    *COMPARISON_NAMES,
    *_SUBUNIT_NAMES,
)
CHIMERAX_NOTE = "# For ChimeraX 1.7 or later."  # the first in which `open` takes an `id`
_UNREADABLE = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile


class StoredPoses(NamedTuple):
    """What maps are reconstructed with."""

    rotations: np.ndarray  # (n, 3, 3) float32, RELION's matrices
    shifts_px: np.ndarray  # (n, 2) float32, added to the input's origins, in voxels of mean.mrc
    symmetric: np.ndarray  # (M,) whether the motion along each coordinate keeps the molecule's symmetry
    contrasts: np.ndarray  # (n,) against the mean map. Before format 4 they are all 1.


def read_poses(folder: Path, n: int) -> StoredPoses:
    try:
        with np.load(folder / POSES_NAME) as saved:
            poses = StoredPoses(**{"contrasts": np.ones(n, np.float32), **saved})
        if poses.rotations.shape != (n, 3, 3) or poses.shifts_px.shape != (n, 2):
            raise ValueError("its rows are not those of z.npy")
    except (*_UNREADABLE, TypeError) as error:
        raise damaged(folder / POSES_NAME, error) from None
    return poses


def read_record(path: Path, kind: type[T]) -> T:
    try:
        with np.load(path) as saved:
            return from_arrays(kind, dict(saved))
    except _UNREADABLE as error:
        raise damaged(path, error) from None


def write_map(path: Path, volume: np.ndarray, voxel_angstrom: float | None, origin: float = 0.0) -> None:
    """`origin` is `Frame.origin`: in Å, or in input pixels where there is no voxel size, and then unused."""
    import mrcfile

    with mrcfile.new(path, np.ascontiguousarray(volume, np.float32)) as file:
        file.voxel_size = voxel_angstrom or 0
        file.header.origin = (origin if voxel_angstrom else 0,) * 3
        file.header.label[0] = b"aspire-ginv"  # in place of the time of day


def mapped_volume(path: Path | str) -> np.ndarray:
    """A map's voxels, which are read only as they are used."""
    import mrcfile

    with mrcfile.open(path, header_only=True) as file:
        header = file.header
    shape, kind = mrcfile.utils.data_shape_from_header(header), mrcfile.utils.data_dtype_from_header(header)
    return np.asarray(np.memmap(path, kind, "r", header.nbytes + int(header.nsymbt), shape))


def map_bytes(volume: np.ndarray, voxel_angstrom: float | None, origin: float) -> bytes:
    """The file that `write_map` writes."""
    with tempfile.TemporaryDirectory() as folder:
        write_map(path := Path(folder, "map.mrc"), volume, voxel_angstrom, origin)
        return path.read_bytes()


def link_or_copy(path: Path, other: Path) -> None:
    """Give a file another name, which takes no room where the file system has hard links."""
    try:
        os.link(path, other)
    except OSError:
        shutil.copyfile(path, other)


def write_fsc_xml(path: Path, name: str, corrected: np.ndarray, field: float, unit: str) -> None:
    """As EMDB takes it. `field` is the box's width."""
    curve = ElementTree.Element(
        "fsc",
        title=f"{name}, corrected for the mask",
        xaxis=f"Resolution ({unit}-1)",
        yaxis="Correlation Coefficient",
    )
    for shell, value in enumerate(corrected):
        point = ElementTree.SubElement(curve, "coordinate")
        ElementTree.SubElement(point, "x").text = f"{shell / field:.6f}"
        ElementTree.SubElement(point, "y").text = f"{value:.6f}"
    ElementTree.indent(curve)
    path.write_bytes(ElementTree.tostring(curve) + b"\n")


def check_chimerax_name(name: str) -> None:
    """ChimeraX has no escape for its separator, its wildcards or the $ of a variable."""
    if found := re.search(r"""[\x00-\x1f;*?\[$]|'.*"|".*'""", name):
        raise InputError(f"ChimeraX would misread the {found[0][0]!r} in {name!r}. Give -o a plainer name.")


def chimerax_script(names: list[str], level: float, remark: str, closed: bool = False) -> str:
    """Plays the maps, which lie beside the script, back and forth, or round if they are `closed`.

    The movie takes a model number of its own, far above those of whatever else is open, and of other movies.
    """
    # ChimeraX has no escape inside quotes, so a name takes the kind that it does not hold.
    quoted = " ".join(f"'{name}'" if '"' in name else f'"{name}"' for name in names)
    model = f"#{2000 + zlib.crc32(ascii((names, f'{level:.5g}')).encode()) % 8000}"
    lines = [
        f"# {remark}",
        CHIMERAX_NOTE,
        f"close {model}",  # if this script has run before
        f"open {quoted} vseries true id {model}",
        f"volume {model} level {level:.5g} step 1",
        "lighting soft",
        f"view {model}",
        f"vseries play {model} direction {'forward' if closed else 'oscillate'} loop true maxFrameRate 8",
    ]
    return "\n".join(lines) + "\n"
