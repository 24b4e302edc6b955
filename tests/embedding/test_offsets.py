import numpy as np
import pytest
import scipy.fft
from stacks import arm, draw, hinge

from aspire_ginv.embedding.images import model as model_module
from aspire_ginv.embedding.images.model import DenoisingModel
from aspire_ginv.embedding.images.offsets import OffsetScan
from aspire_ginv.embedding.images.pca import fit_pca, second_moments
from aspire_ginv.embedding.kernels.basis import fourier_bessel
from aspire_ginv.embedding.kernels.steerable import as_real, energies
from aspire_ginv.images.frame import choose_frame, crop_spectra, move, to_images
from aspire_ginv.io.inputs.stack import ArrayStack
from aspire_ginv.runtime.checkpoints import Checkpoints


@pytest.mark.parametrize(("size", "coarse"), [(32, 32), (33, 33), (45, 32), (64, 32)])
def test_the_scan_is_the_projection_of_the_moved_image(size, coarse):
    basis, axis = fourier_bessel(coarse), np.arange(-2, 3) / size
    spectra = scipy.fft.rfft2(300 * hinge(60, size, snr=None)[0], norm="ortho")
    small = crop_spectra(spectra, np.arange(60), coarse)
    pca = fit_pca(second_moments(basis.expand(to_images(small)), basis.frequencies), 60, 20)
    scan = OffsetScan(pca, basis, axis)
    for row, column in [(2, 2), (0, 3), (4, 1)]:
        moved = move(small, -coarse * np.array([[axis[column], axis[row]]]))
        expected = as_real(pca.project(basis.expand(to_images(moved))))[:, scan.order]
        found = scan.modes[:, 5 * row + column] @ scan.project(spectra) * np.sqrt(pca.noise_variance)
        assert np.linalg.norm(found - expected) < 0.06 * np.linalg.norm(expected)


@pytest.mark.parametrize(("size", "coarse"), [(64, 40), (45, 40), (48, 33)])
def test_cropped_spectra_keep_the_picture_and_its_centre(size, coarse):
    spectra = scipy.fft.rfft2(draw(arm([0.5]), size), norm="ortho")
    found = to_images(crop_spectra(spectra, np.arange(1), coarse)) * coarse / size
    np.testing.assert_allclose(found, draw(arm([0.5]), coarse), atol=1e-3)


@pytest.mark.parametrize("size", [32, 33])
def test_sampled_streamed_and_resumed_rows_are_coded_alike_and_read_once(size, tmp_path, monkeypatch):
    stack, read = ArrayStack(hinge(260, size, shift_px=2)[0]), []
    frame, plain_read = choose_frame(stack, None), ArrayStack.read
    monkeypatch.setattr(model_module, "_SAMPLE", 200)
    monkeypatch.setattr(ArrayStack, "read", lambda self, rows: read.extend(rows) or plain_read(self, rows))
    model, coded = DenoisingModel.fit(stack, frame, 3.2, 0, Checkpoints(tmp_path))
    assert len(read) == 260 and model.centring is not None
    resumed = DenoisingModel.fit(stack, frame, 3.2, 0, Checkpoints(tmp_path))[0]
    assert len(read) == 260
    for again, first in zip(resumed.code(stack), coded):
        np.testing.assert_allclose(again, first, rtol=1e-3, atol=1e-3)

    # The slow way: through the image and the whole basis.
    spectra = model.read(stack, np.arange(260))
    model.cleaning.apply(spectra)
    expanded = fourier_bessel(size).expand(to_images(move(spectra, -coded.offsets_px)))
    components = model.pca.project(expanded) * model.pca.weights
    np.testing.assert_allclose(
        coded.coefficients, components / np.sqrt(energies(components))[:, None], atol=1e-4
    )
