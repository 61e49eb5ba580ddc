"""Measuring is a pure function of the image, and its result can be stored and handed on."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

import recon
from recon.estimate.calibrate import Settings, calibrate, calibrated
from recon.estimate.calibration import from_record, to_record
from recon.estimate.capture import Capture, KnownBlur
from recon.noise import Auto, Impulse, Poisson
from recon.tasks.steps import call
from tests.app.files.scenes import run
from tests.tasks.pictures import noisy, photograph

PSF, HOT = recon.psf.gaussian(1.2), [(9, 50), (40, 7)]


def exposure():
    """Clipped at its upper quintile, with two dead pixels."""
    y = noisy(ndimage.convolve(photograph(64), PSF), 0.01).astype(np.float32)
    y = np.minimum(y, np.quantile(y, 0.8))
    y[tuple(np.transpose(HOT))] = -0.5
    return y


def capture_of(*images):
    return Capture([torch.from_numpy(np.stack(images))[:, None]], None, [KnownBlur(0, (), PSF)], is_plain_blur=True)


def test_the_outliers_follow_from_the_image_and_its_stored_calibration():
    y, clean = exposure(), noisy(ndimage.convolve(photograph(64), PSF), 0.01).astype(np.float32)
    capture, settings = capture_of(clean, y), Settings([Auto(), Auto()])
    calibrations, on_the_way = calibrate(capture, settings)
    assert np.array_equal(capture.frames[0][1, 0], y) and settings.noise == [Auto(), Auto()]
    assert [one.saturation for one in calibrations] == [None, y.max()]
    for hot, (clipped,), _ in (
        on_the_way.outliers,
        calibrated(capture, from_record(json.loads(json.dumps(to_record(calibrations))))).outliers,
    ):
        assert hot.nonzero().tolist() == [[1, 0, *place] for place in HOT]
        assert (
            not clipped[0].any() and clipped[1, 0][y == y.max()].all() and not clipped[1, 0][y < y.max() - 0.03].any()
        )


@pytest.mark.parametrize("noise", [Auto(), Poisson(), Impulse()], ids=lambda noise: noise.name)
def test_a_calibration_survives_json(noise):
    (found,), _ = calibrate(capture_of(abs(exposure())), Settings([noise]))
    assert found.noise.sigma > 0 and from_record(json.loads(json.dumps(to_record(found)))) == found


def test_tiles_solve_once_each_and_with_the_calibration_of_the_whole(tmp_path, monkeypatch):
    np.save(tmp_path / "in.npy", y := exposure())
    seen, solve = [], call.solve_all
    monkeypatch.setattr(call, "solve_all", lambda *given: seen.append(given[0][0].calibrations) or solve(*given))
    flags = "--psf", "gaussian:1.2", "--prior", "tv", "--tile", 32, "--halo", 4, "--max-iter", 2
    assert run("deblur", tmp_path / "in.npy", "-o", tmp_path / "out.npy", *flags) == 0
    (whole,), _ = calibrate(capture_of(y), Settings([Auto()]))
    whole = replace(whole, blanks=("no_data", "ground"))
    # The order of a sum, and so its last digit, depends on where its array lies in memory.
    found, expected = (
        json.loads(json.dumps(to_record(one)), parse_float=lambda text: f"{float(text):.9g}") for one in (seen, whole)
    )
    assert found == [[expected]] * 4
