"""Subclasses as users of the releases may have written them."""

import functools
from dataclasses import dataclass, make_dataclass, replace

import numpy as np
import pytest

import recon
from recon.noise import Noise
from recon.priors import Frame
from tests.tasks.pictures import asymmetric, noisy, photograph

Y, PSF = noisy(photograph(40), 0.03), asymmetric(3, 3)


@dataclass(frozen=True)
class Mine(Noise):
    name = "mine"

    def describe(self):
        return "mine"


@pytest.mark.parametrize("name", ["clipped", "stripes", "ripple", "impulses", "is_mosaic", "model_error", "whitening"])
def test_a_field_of_a_users_noise_is_its_own_business(name):
    with_field = make_dataclass("WithField", [(name, float, 0.05)], bases=(Mine,), frozen=True)
    for task in (recon.denoise, functools.partial(recon.deblur, psf=PSF)):
        assert np.array_equal(task(Y, noise=with_field(0.03)).image, task(Y, noise=Mine(0.03)).image)


def test_a_users_noise_may_write_to_the_frames_that_it_measures():
    class Measured(Mine):
        def fitted(self, seen):
            seen.frames[0].zero_()
            return replace(self, sigma=0.03)

    assert np.array_equal(recon.denoise(Y, noise=Measured()).image, recon.denoise(Y, noise=Mine(0.03)).image)


def test_an_override_counts_though_it_is_dressed_as_the_original():
    seen = []

    class Wrapping(Frame):
        @functools.wraps(Frame.guided)
        def guided(self, level, stages):
            seen.append(level)
            return super().guided(level, stages)

    assert np.array_equal(recon.denoise(Y, prior=Wrapping()).image, recon.denoise(Y, prior=Frame()).image)
    assert len(seen) == 1
