"""Small particle files of every kind, and results made from them without embedding anything."""

import struct

import numpy as np

from aspire_ginv.io.outputs.folder import OutputFolder
from aspire_ginv.io.outputs.results import Result, result_names, write_result

MRC_TYPES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
OPTICS = {
    "rlnOpticsGroupName": ["opticsGroup1"],
    "rlnOpticsGroup": [1],
    "rlnVoltage": [300.0],
    "rlnSphericalAberration": [2.7],
    "rlnAmplitudeContrast": [0.1],
    "rlnImagePixelSize": [2.0],
    "rlnImageSize": [8],
    "rlnImageDimensionality": [2],
}


def images(n=6, box=8, seed=0):
    """Whole numbers, which every MRC mode holds exactly."""
    return np.random.default_rng(seed).integers(0, 100, (n, box, box)).astype(np.float32)


def write_mrc(path, data, mode=2, order="<", pixel=2.0, extended=0, space_group=0, stamped=True):
    n, ny, nx = data.shape
    header = bytearray(1024)
    struct.pack_into(f"{order}4i", header, 0, nx, ny, n, mode)
    struct.pack_into(
        f"{order}3i6f3i", header, 28, nx, ny, 1, nx * pixel, ny * pixel, pixel, 90, 90, 90, 1, 2, 3
    )
    struct.pack_into(f"{order}2i", header, 88, space_group, extended)
    if stamped:
        header[208:216] = b"MAP " + (b"DD\0\0" if order == "<" else b"\x11\x11\0\0")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(header + b"\xff" * extended + data.astype(order + MRC_TYPES[mode]).tobytes())
    return path


def star_text(**blocks):
    text = ""
    for name, columns in blocks.items():
        text += f"# version 30001\n\ndata_{name}\n\nloop_\n"
        text += "".join(f"_{label} #{i}\n" for i, label in enumerate(columns, 1))
        text += "".join(" ".join(map(str, row)) + "\n" for row in zip(*columns.values())) + "\n"
    return text


def write_table(path, names, optics=OPTICS, **columns):
    """A STAR file. Columns given as None are left out."""
    n = len(names)
    particles = {
        "rlnImageName": names,
        "rlnOpticsGroup": [1] * n,
        "rlnDefocusU": 10000.0 + 100 * np.arange(n),
        "rlnDefocusV": 9000.0 + 100 * np.arange(n),
        "rlnDefocusAngle": [30.0] * n,
        **columns,
    }
    blocks = {"optics": optics or {}, "particles": particles}
    blocks = {
        name: {k: v for k, v in block.items() if v is not None} for name, block in blocks.items() if block
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(star_text(**blocks), encoding="utf-8")
    return path


def star_project(folder, n=6, **columns):
    write_mrc(folder / "stack.mrcs", images(n))
    return write_table(folder / "input.star", [f"{i + 1:06d}@stack.mrcs" for i in range(n)], **columns)


def write_cs(path, fields):
    fields = {name: np.asarray(values) for name, values in fields.items()}
    records = np.empty(len(fields["uid"]), [(name, v.dtype, v.shape[1:]) for name, v in fields.items()])
    for name, values in fields.items():
        records[name] = values
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "wb") as file:
        np.save(file, records)
    return path


def cs_fields(n=6, stack="stack.mrc"):
    """The same particles as `star_project`."""

    def full(value):
        return np.full(n, value, np.float32)

    return {
        "uid": np.uint64(2**63) + np.arange(n, dtype=np.uint64),
        "blob/path": [stack.encode()] * n,
        "blob/idx": np.arange(n, dtype=np.uint32),
        "blob/shape": np.full((n, 2), 8, np.uint32),
        "blob/psize_A": full(2),
        "ctf/accel_kv": full(300),
        "ctf/cs_mm": full(2.7),
        "ctf/amp_contrast": full(0.1),
        "ctf/df1_A": full(10000 + 100 * np.arange(n)),
        "ctf/df2_A": full(9000 + 100 * np.arange(n)),
        "ctf/df_angle_rad": full(np.pi / 6),
    }


def cs_project(folder, n=6, **more):
    """A table whose images and CTFs are named in its passthrough file, in another order."""
    write_mrc(folder / "J1" / "stack.mrc", images(n))
    fields = cs_fields(n, ">J1/stack.mrc")
    write_cs(folder / "J2" / "J2_passthrough_particles.cs", {k: v[::-1] for k, v in fields.items()})
    own = {"uid": fields["uid"], "alignments2D/class": np.arange(n, dtype=np.uint32) % 2, **more}
    return write_cs(folder / "J2" / "J2_particles.cs", own)


def made_up_result(n, groups=None):
    """phi_1 runs from -1 to 1, the outlier score is the index, and row 1 is not embedded."""
    coordinates = np.column_stack([np.linspace(-1, 1, n), np.cos(np.arange(n))]).astype(np.float32)
    scores = np.arange(n, dtype=np.float32)
    coordinates[1:2], scores[1:2] = np.nan, np.nan
    neighbors = {"indices": (np.arange(n)[:, None] + [1, 2]) % n}
    run = {"format_version": 1, "settings": {"dims": 2}}
    return Result(coordinates, scores, groups and np.array(groups), neighbors, run)


def publish(folder, particles, result=None):
    inputs = particles.files if particles else []
    with OutputFolder(
        folder, names=result_names(particles), inputs=inputs, fingerprint="1", overwrite=True
    ) as out:
        write_result(out.staging, result or made_up_result(len(particles)), particles, folder)
        out.publish()
    return folder


def read_all(stack):
    return stack.read(np.arange(len(stack)))
