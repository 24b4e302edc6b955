import numpy as np
from particle_files import images, star_project, write_mrc, write_table

from aspire_ginv import read_particles
from aspire_ginv.io.inputs.micrographs import filament_codes, micrograph_codes, named_micrographs


def test_micrographs_by_name(tmp_path):
    particles = read_particles(star_project(tmp_path, rlnMicrographName=list("bbaacb")))
    names, codes = named_micrographs(particles)
    assert names == ["b", "a", "c"] and codes.tolist() == [0, 0, 1, 1, 2, 0]


def test_micrographs_by_stack_file(tmp_path):
    for k in range(10):
        write_mrc(tmp_path / f"m{k}.mrcs", images(3))
    table = write_table(tmp_path / "a.star", [f"{i % 3 + 1}@m{i // 3}.mrcs" for i in range(30)])
    assert micrograph_codes(read_particles(table)).tolist() == (np.arange(30) // 3).tolist()


def test_micrographs_by_shared_defocus_where_one_name_stands_for_none(tmp_path):
    defoci, names = 10000 + 100 * (np.arange(30) // 3), ["none"] * 30
    table = star_project(tmp_path, 30, rlnDefocusU=defoci, rlnDefocusV=defoci, rlnMicrographName=names)
    assert micrograph_codes(read_particles(table)).tolist() == (np.arange(30) // 3).tolist()
    assert micrograph_codes(read_particles(star_project(tmp_path, 30, rlnMicrographName=names))) is None


def test_filaments_are_counted_within_each_micrograph(tmp_path):
    table = star_project(tmp_path, rlnMicrographName=list("aaabbb"), rlnHelicalTubeID=[1, 1, 2, 1, 1, -1])
    codes = filament_codes(read_particles(table))
    assert len(set(codes)) == 4 and codes[0] == codes[1] and codes[3] == codes[4]
    assert filament_codes(read_particles(star_project(tmp_path, rlnHelicalTubeID=[0] * 6))) is None
