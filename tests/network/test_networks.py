"""The trained networks by themselves, and the command that trains them."""

from importlib import resources

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data

import recon
from experiments.training import __main__ as training
from recon.network import removal, weights
from recon.training.muon import _orthogonalised
from tests.tasks.pictures import noisy, rms

Y = noisy(data.camera()[100:196, 200:296] / 255, 0.05).astype(np.float32)


def test_the_weights_are_small_and_hold_only_numbers():
    files = [file for file in resources.files(weights).iterdir() if file.name.endswith(".npz")]
    sizes = {file.name.removesuffix(".npz"): len(file.read_bytes()) for file in files}
    assert len(sizes) == 4 and sizes["denoiser"] + sizes["estimator"] < 2e6 > sizes["deblurrer"] + sizes["mismatch"]
    for file in files:
        with np.load(file, allow_pickle=False) as arrays:
            assert all(array.dtype == np.float16 and np.isfinite(array).all() for array in arrays.values())


def test_blocks_give_what_the_whole_plane_does(monkeypatch):
    y = torch.tensor(noisy(data.camera()[:301, :235] / 255, 0.1), dtype=torch.float32)[None, None]
    told = torch.full((1, 1, 151, 118), 0.01), np.ones((1, 64))
    whole = removal.denoised(y, *told)
    monkeypatch.setattr(removal, "_BLOCK", 96)
    assert 0 < rms(removal.denoised(y, *told).numpy(), whole.numpy()) < 5e-4 < 0.05 < rms(y.numpy(), whole.numpy())


def test_the_callers_torch_settings_neither_matter_nor_change():
    expected = recon.denoise(Y).image
    weights._loaded.cache_clear()
    state = torch.get_rng_state()
    with torch.autocast("cpu"):
        assert rms(recon.denoise(Y).image, expected) < 1e-5
    assert torch.equal(torch.get_rng_state(), state)


def test_a_named_noise_and_another_prior_use_no_trained_part(monkeypatch):
    monkeypatch.setattr(weights, "_loaded", None)
    assert recon.denoise(Y, prior="frame", noise="gaussian").converged
    for options in ({"prior": "frame"}, {"noise": "gaussian"}):
        with pytest.raises(TypeError):
            recon.denoise(Y, **options)


@pytest.mark.parametrize("shape", [(24, 90), (40, 25)])
def test_muon_takes_the_polar_factor(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    left, _, right = np.linalg.svd(matrix.numpy(), full_matrices=False)
    core = left.T @ _orthogonalised(matrix).numpy() @ right.T
    np.testing.assert_allclose(core, np.eye(len(core)), atol=0.33)
    np.testing.assert_allclose(core, np.diag(np.diag(core)), atol=0.01)


@pytest.mark.parametrize("name", ["denoiser", "estimator", "deblurrer", "mismatch"])
def test_training_resumes_to_the_same_weights(name, tmp_path, monkeypatch):
    (tmp_path / "photographs").mkdir()
    Image.fromarray(data.astronaut()[:256, :256]).save(tmp_path / "photographs" / "a.png")
    monkeypatch.setattr("recon.training.loop._SAVE_EVERY", 0)
    monkeypatch.setattr(training, "_PRINT_EVERY", 1)
    monkeypatch.setattr("experiments.training.doubting.EXAMPLES", 8)

    def train(folder):
        words = name, tmp_path / "photographs", "--out", tmp_path / folder, "--steps", 2, "--drawings", 2
        return dict(np.load(training.train(training.parser().parse_args(map(str, words)))))

    unbroken = train("whole")
    with monkeypatch.context() as killed:
        killed.setattr(training, "print", lambda *_, **__: 1 / 0, raising=False)
        with pytest.raises(ZeroDivisionError):
            train("broken")
    halfway = {key: x.half() for key, x in torch.load(tmp_path / "broken" / f"{name}.pt")["states"][0].items()}
    resumed = train("broken")
    assert all(np.array_equal(resumed[key], unbroken[key]) for key in unbroken)
    assert not all(np.array_equal(halfway[key], unbroken[key]) for key in unbroken)
