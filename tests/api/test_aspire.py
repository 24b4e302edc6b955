import numpy as np
import pytest
from aspire.classification import Class2D, TopClassSelector
from aspire.denoising import DefaultClassAvgSource
from aspire.image import Image
from aspire.source import ArrayImageSource, RelionSource
from particle_files import OPTICS, images, star_project, write_mrc
from stacks import arm, draw, hinge, with_noise

from aspire_ginv import InputError, InvariantClass2D, InvariantEmbedding, align, read_particles
from aspire_ginv.io.inputs.poses import recorded_poses
from aspire_ginv.io.inputs.source import PosedSource


def test_a_source_is_embedded_as_its_array_and_indexed_by_the_result(tmp_path):
    images = hinge(100)[0]
    source, fitted = ArrayImageSource(images, pixel_size=1), InvariantEmbedding(n_components=2)
    z = fitted.fit_transform(source)
    np.testing.assert_array_equal(z, InvariantEmbedding(n_components=2).fit_transform(Image(images)))
    labelled = fitted.attach(source)
    assert not source.has_metadata("_ginvPhi1")
    part = labelled[np.flatnonzero(labelled.get_metadata("_ginvPhi1") > 0)]
    np.testing.assert_array_equal(part.images[:].asnumpy(), images[z[:, 0] > 0])
    np.testing.assert_array_equal(part.get_metadata("_ginvPhi2"), z[z[:, 0] > 0, 1])
    part.save(str(tmp_path / "part.star"))
    assert "_ginvOutlierScore" in (tmp_path / "part.star").read_text()
    with pytest.raises(InputError, match="100 were fitted"):
        fitted.attach(part)
    with pytest.raises(InputError, match="takes an ASPIRE source, not Particles"):
        fitted.attach(read_particles(tmp_path / "part.star"))


def test_class_averages_are_sharp_with_mirror_images_among_them():
    rng = np.random.default_rng(0)
    flipped = rng.random(120) < 0.5
    shapes = arm(np.arange(120) % 2) * np.exp(2j * np.pi * rng.random((120, 1)))
    clean = draw(np.where(flipped[:, None], shapes.conj(), shapes), 33)
    source = ArrayImageSource(with_noise(clean, 1, rng), pixel_size=1)
    classifier = InvariantClass2D(source, n_nbor=20)
    classes, reflections, distances = classifier.classify()
    assert isinstance(classifier, Class2D) and classes.shape == reflections.shape == distances.shape == (
        120,
        20,
    )
    np.testing.assert_array_equal(classes[:, 0], np.arange(120))
    np.testing.assert_array_equal(reflections, flipped[classes] != flipped[:, None])
    assert (classes % 2 == classes[:, :1] % 2).all() and (np.diff(distances) >= 0).all()
    averages = DefaultClassAvgSource(source, classifier=classifier, class_selector=TopClassSelector())
    for average, row in zip(averages.images[:4].asnumpy(), averages.selection_indices):
        assert np.corrcoef(average.ravel(), clean[row].ravel())[0, 1] > 0.95
    with pytest.raises(InputError, match="only 120"):
        InvariantClass2D(source, n_nbor=121)


def test_angles_and_mirrors_in_aspires_terms():
    image = Image(draw(arm([0.3]), 33))
    moved = image.flip().rotate(np.radians(40.0))
    found = align(moved.asnumpy()[0], image.asnumpy()[0], group="o2")
    assert found.mirrored and found.angle_deg == pytest.approx(320, abs=0.1)


def test_a_relion_source_of_integers_has_the_poses_and_optics_of_its_table(tmp_path):
    angles = {f"rlnAngle{name}": np.linspace(10, 170, 6) - k for k, name in enumerate(["Rot", "Tilt", "Psi"])}
    more = {"rlnOriginXAngst": [1.3] * 6, "rlnOriginYAngst": [-0.7] * 6, "rlnPhaseShift": [40.0] * 6}
    optics = OPTICS | {"rlnBeamTiltX": [1.5], "rlnMagMat00": [1.02]}
    star = star_project(tmp_path, optics=optics, rlnCtfScalefactor=[0.5] * 6, **angles, **more)
    write_mrc(tmp_path / "stack.mrcs", images(), mode=1)
    source, table = PosedSource(RelionSource(star)), read_particles(star)
    np.testing.assert_allclose(recorded_poses(source), recorded_poses(table), atol=1e-5)
    np.testing.assert_allclose(source.origins_px, table.origins_px, atol=1e-5)
    for name, values in vars(table.ctf).items():
        assert getattr(source.ctf, name) == (None if values is None else pytest.approx(values)), name
