"""The way from an image to its result, as docs/contributing.md draws it."""

import inspect
import sys

import numpy as np
import pytest
from scipy import ndimage

import recon
from recon import released
from recon.estimate import capture
from tests.tasks.pictures import asymmetric, noisy, photograph

Y, PSF = noisy(photograph(48), 0.03), asymmetric(3, 3)


def calls_of(work):
    """The code of each function that runs, and for each solve its ``fuse`` and the functions that led to it."""
    called, solves = [], []
    engine = inspect.unwrap(recon.solve).__code__

    def note(frame, event, _):
        if event == "call":
            called.append(frame.f_code)
        if event == "call" and frame.f_code is engine:
            fuse, way = frame.f_locals["fuse"], []
            while (frame := frame.f_back).f_code is not work.__code__:
                way.insert(0, frame.f_code.co_name)
            solves.append((fuse, way))

    sys.setprofile(note)
    try:
        work()
    finally:
        sys.setprofile(None)
    return called, solves


def test_a_default_deblurring_normalises_once_and_goes_straight_to_the_engine():
    recon.deblur(Y, PSF)
    called, ((_, way),) = calls_of(lambda: recon.deblur(Y, PSF))
    assert called.count(capture.normalized.__code__) == 1
    assert way == ["deblur", "run", "solve_all", "solve_model", "solve", "attempt"]


@pytest.mark.parametrize("prior", ["auto", "frame", "tv"])
def test_own_priors_and_noise_models_need_no_adapter(prior):
    recon.deblur(Y, PSF, prior=prior)
    called, _ = calls_of(lambda: recon.deblur(Y, PSF, prior=prior))
    adapters = {code.co_qualname.split(".")[0] for code in called if code.co_filename == released.__file__}
    assert adapters <= {"overrides", "formerly"}


def test_fuse_reaches_the_pilots_and_the_trial_solve_of_a_star_field():
    rng, psf = np.random.default_rng(0), recon.psf.gaussian(1.5)
    stars = (rng.random((96, 96)) < 0.003) * rng.pareto(1.0, (96, 96))
    y = ndimage.convolve(stars, psf) + 0.002 * rng.standard_normal(stars.shape)
    _, solves = calls_of(lambda: recon.deblur(y, psf, max_iter=200, solver={"fuse": False}))
    assert any("with_misfit" in way for _, way in solves) and any("pilot" in way for _, way in solves)
    assert not any(fuse for fuse, _ in solves)
