"""A newcomer's slips get a warning or a quick refusal, and a result shows itself."""

import io
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

import recon
from recon.app.cli import main

GREY = np.random.default_rng(0).integers(0, 256, (64, 64), dtype=np.uint8)
QUICK = {"prior": "tv", "max_iter": 1}


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (GREY, {"sigma": 25}, "for 25 of its 255 levels, write 0.09804"),
        (torch.from_numpy(GREY), {"sigma": 25}, "write 0.09804"),
        (GREY / 255, {"sigma": 25}, "above every value"),
        (GREY.astype(np.uint16), {"noise": "poisson", "gain": 2}, "gain=2 .* 65535 levels"),
        (GREY, {"bounds": (0, 255)}, "bounds=255"),
    ],
)
def test_a_value_in_grey_levels(y, options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        recon.denoise(y, **options, **QUICK)
    assert caught[0].filename == __file__


def test_values_on_the_right_scale_pass_in_silence():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        recon.denoise(GREY, sigma=0.1, bounds=(0, 1), **QUICK)
        recon.denoise(GREY.astype(np.float32), sigma=25, bounds=(0, 255), **QUICK)


def test_limits(tmp_path, capsys):
    with pytest.raises(ValueError, match="141 pixels wide at half its height"):  # 2 √(2 ln 2) · 60
        recon.deblur(GREY, "gaussian:60")
    with pytest.raises(ValueError, match="at most 32"):
        recon.super_resolve(GREY, 1000)
    recon.deblur(GREY[:16, :16], "gaussian:6", **QUICK)  # its array is wider than the image

    np.save(tmp_path / "a.npy", GREY)
    files = [str(tmp_path / "a.npy"), "-o", str(tmp_path / "b.npy")]
    assert main(["deblur", *files, "--psf", "gaussian:60"]) == 1
    for words in (["denoise", "--tile", "1"], ["denoise", "--workers", "1e5"], ["super-resolve", "--factor", "1000"]):
        with pytest.raises(SystemExit):
            main([*words, *files])
    errors = capsys.readouterr().err.splitlines()
    for line, cause in zip(errors, ("half its height", "at least 8", "the limit is", "at most 32"), strict=True):
        assert cause in line


def test_a_notebook_shows_the_picture():
    result = recon.denoise(GREY, weight=0, prior="tv")

    def shown(image):
        return np.asarray(Image.open(io.BytesIO(replace(result, image=image)._repr_png_())))

    colour = np.stack([GREY, GREY.T, GREY[::-1]], -1)
    assert np.array_equal(shown(result.image), GREY)
    assert np.array_equal(shown(colour / 255), colour)
    assert np.array_equal(shown(torch.from_numpy(colour / 255).movedim(-1, 0)[None].requires_grad_()), colour)
    assert np.array_equal(shown(np.stack([0 * GREY, GREY, 0 * GREY]) / 255), GREY)
    assert np.array_equal(shown(1000.0 + 8.0 * GREY), GREY)
    assert shown(np.zeros((100, 3000))).shape[1] == 768
    assert "<img" in result._repr_html_() and "prior=&#x27;tv&#x27;" in result._repr_html_()
