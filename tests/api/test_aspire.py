import numpy as np
import pytest
from aspire.classification import Class2D, TopClassSelector
from aspire.denoising import DefaultClassAvgSource
from aspire.image import Image
from aspire.source import ArrayImageSource
from stacks import arm, draw, hinge, with_noise

from aspire_ginv import InputError, InvariantClass2D, InvariantEmbedding, align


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
