"""``recon train``, and the use of its weights. The trainer's clock is made to count steps."""

import itertools
import json
import pickle
import types

import numpy as np
import pytest
import tifffile
import torch
from skimage import data

import recon
from recon.app.cli import main
from recon.network.denoiser import Denoiser
from recon.network.own_weights import OwnWeights, TrainedFor
from recon.network.weights import _shipped
from recon.priors import Learned
from recon.training import loop
from recon.training.examples import Pair, reading_of
from tests.app.files.scenes import run
from tests.app.run import helpers
from tests.engine.executors.simulated_cuda import simulate
from tests.tasks.pictures import psnr, rms

CAMERA = data.camera() / 255
no_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def spoilt(truth, seed, sigma=0.02):
    """White noise, and the fault of an instrument that sharpens along its rows."""
    noise = sigma * np.random.default_rng(seed).standard_normal(truth.shape)
    return np.float32(truth + noise + 0.25 * (truth - np.roll(truth, 1, 1)))


def train(steps, *words):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loop, "time", types.SimpleNamespace(perf_counter=itertools.count().__next__))
        return main(["train", f"minutes={(steps - 0.01) / 60}", "device=cpu", *map(str, words)])


def pairs(root, spoil=spoilt, scale=1.0, size=(96, 192)):
    truth = CAMERA[100:, 150:][: size[0], : size[1]]
    for folder, image in ("noisy", spoil(truth, 0)), ("clean", truth):
        (root / folder).mkdir(exist_ok=True)
        tifffile.imwrite(root / folder / "a.tif", np.float32(scale * image))
    return f"data.path={root / 'noisy'}", f"data.truth={root / 'clean'}", f"hydra.run.dir={root / 'out'}"


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    root = tmp_path_factory.mktemp("trained")
    assert train(80, *pairs(root, scale=1000)) == 0
    return root / "out" / "weights.npz"


TRUTH = data.astronaut()[30:158, 150:310].mean(2) / 255
Y = spoilt(TRUTH, 1)


@pytest.mark.filterwarnings("error")
def test_training_gains_on_another_picture_at_another_scale(weights):
    own, shipped = (recon.denoise(Y, prior=prior).image for prior in (Learned(weights), "auto"))
    assert psnr(own, TRUTH) > psnr(shipped, TRUTH) + 0.5
    assert rms((recon.denoise(50 * Y - 7, prior=Learned(weights)).image + 7) / 50, own) < 1e-4
    scores = json.loads(weights.with_name("training.json").read_text())["psnr"]
    assert scores["after"] > scores["before"] + 0.5 > scores["input"]
    assert OwnWeights.read(weights).noise.sigma == pytest.approx(1000 * rms(Y, TRUTH), rel=0.4)


def test_the_weights_serve_files_tiles_workers_and_configs(weights, tmp_path):
    expected = recon.denoise(Y, prior=pickle.loads(pickle.dumps(Learned(weights)))).image
    np.save(tmp_path / "in.npy", Y)
    np.save(tmp_path / "truth.npy", TRUTH)
    for name, words in ("whole.npy", ()), ("tiled.npy", ("--tile", 64, "--workers", 1)):
        assert run("denoise", tmp_path / "in.npy", "-o", tmp_path / name, "--weights", weights, *words) == 0
        assert rms(np.load(tmp_path / name), expected) < 5e-4
    words = f"data.path={tmp_path / 'in.npy'}", f"data.truth={tmp_path / 'truth.npy'}"
    [row] = helpers.run(tmp_path / "run", *words, f"prior.weights={weights}")
    own, shipped = helpers.run(tmp_path / "both", *words, f"methods.A.weights='{weights}'", "methods.B.prior=auto")
    assert row["psnr"] == own["psnr"] and float(row["psnr"]) == pytest.approx(helpers.psnr(TRUTH, expected), abs=0.01)
    assert float(shipped["psnr"]) < float(own["psnr"]) - 0.5


def test_the_weights_serve_volumes_batches_blurs_and_the_simulated_gpu(weights):
    prior, y = Learned(weights), Y[:64, :64]
    expected = recon.denoise(y, prior=prior, sigma=0.03).image
    assert rms(recon.denoise(np.stack([y, y]), axes="BYX", prior=prior, sigma=0.03).image[1], expected) < 1e-5
    assert rms(recon.denoise(np.stack([y] * 4), axes="ZYX", prior=prior, sigma=0.03).image[1], expected) < 0.01
    assert rms(*(recon.deblur(y, "gaussian:0.6", prior=one).image for one in (prior, Learned()))) > 1e-3
    with simulate():
        assert rms(recon.denoise(y, prior=prior, sigma=0.03, device="cuda").image, expected) < 1e-5


def test_much_other_noise_gets_a_warning(weights):
    with pytest.warns(UserWarning, match="trained for .* far less noise"):
        recon.denoise(np.float32(TRUTH), sigma=0.002, prior=Learned(weights))


def test_a_checkpoint_knows_its_weights(weights, tmp_path):
    options = {"bounds": (0.2, 0.6), "max_iter": 2, "tol": 0}
    recon.inpaint(
        Y[:32, :32], Y[:32, :32] > 0.3, prior=Learned(weights), solver={"checkpoint": tmp_path / "c"}, **options
    )
    with pytest.raises(ValueError, match="prior"):
        recon.inpaint(Y[:32, :32], Y[:32, :32] > 0.3, prior="learned", solver={"resume": tmp_path / "c"}, **options)


def test_an_interrupted_training_resumes_to_the_same_weights(tmp_path, monkeypatch, capsys):
    words, check = pairs(tmp_path), loop.Trainer._descend
    assert train(4, *words[:2], f"hydra.run.dir={tmp_path / 'whole'}") == 0

    def interrupted(self, found):
        if self.steps == 2:
            raise KeyboardInterrupt
        return check(self, found)

    with monkeypatch.context() as patch:
        patch.setattr(loop.Trainer, "_descend", interrupted)
        assert train(4, *words) == 130 and not (tmp_path / "out" / "weights.npz").exists()
    assert train(4, *words) == 0 and "Resuming after 2 steps" in capsys.readouterr().err
    whole, resumed = (OwnWeights.read(tmp_path / name / "weights.npz") for name in ("whole", "out"))
    assert whole == resumed != OwnWeights.of(_shipped(Denoiser), whole.noise)
    assert train(4, *words, "seed=1") == 2 and "seed was 0" in capsys.readouterr().err
    pairs(tmp_path, scale=2)
    assert train(4, *words) == 2 and "images have changed" in capsys.readouterr().err
    assert train(1, *words, "--redo") == 0


def test_clean_images_with_a_degradation_and_nothing_to_gain(tmp_path, capsys):
    helpers.make_folder(tmp_path / "clean", [f"{k}.png" for k in range(5)], side=48)
    assert train(2, f"data.path={tmp_path / 'clean'}", "degradation.sigma=20/255", f"hydra.run.dir={tmp_path}") == 0
    assert "Held out: 2.png" in (printed := capsys.readouterr().out) and "Nothing was gained" in printed
    noise = OwnWeights.read(tmp_path / "weights.npz").noise
    assert "gaussian" in noise.source and noise.sigma == pytest.approx(20 / 255, rel=0.05)


def test_noise_that_cannot_be_read_is_taken_from_the_file(tmp_path, capsys):
    def blocks(truth, seed):
        steps = np.random.default_rng(seed).choice([-0.1, 0.1], (len(truth) // 4, truth.shape[1] // 4))
        return np.float32(truth + np.kron(steps, np.ones((4, 4))))

    assert train(2, *pairs(tmp_path, blocks)) == 0 and "cannot read this noise" in capsys.readouterr().err
    assert recon.denoise(blocks(TRUTH, 1), prior=Learned(tmp_path / "out" / "weights.npz")).sigma == pytest.approx(0.1)


@pytest.mark.parametrize("kind", ["colour", "bands", "volume", "mosaic"])
def test_examples_hold_the_truth_as_they_hold_the_image(kind):
    colour = data.astronaut()[:96, 150:278] / 255
    truth, axes = {
        "colour": (colour, "YXC"),
        "bands": (colour[..., :2], "YXC"),
        "volume": (np.moveaxis(colour, -1, 0), "ZYX"),
        "mosaic": (CAMERA[100:228, 150:278] * np.tile([[0.5, 1], [1, 0.3]], (64, 64)), "YX"),
    }[kind]
    y = truth + 0.03 * np.random.default_rng(0).standard_normal(truth.shape)
    reading = reading_of(Pair(np.float32(y), np.float32(truth), axes))
    assert sum(one.noisy.numel() for one in reading.examples) == truth.size
    for one in reading.examples:
        assert float((one.noisy - one.truth).std()) * reading.scale == pytest.approx(0.03, rel=0.1)
        as_colour = (3 / one.noisy.shape[1]) ** 0.5  # grey counts as three equal channels
        assert float(one.sigma.mean()) * reading.scale == pytest.approx(0.03 * as_colour, rel=0.2)


@pytest.mark.parametrize(
    ("options", "words", "cause"),
    [
        ({}, ("minute=1",), "did you mean 'minutes'"),
        ({}, ("degradation=poisson",), "degraded already"),
        ({"size": (96, 100)}, (), "too small"),
        ({"spoil": lambda truth, seed: truth}, (), "no noise to learn"),
        ({"spoil": lambda truth, seed: 255 * spoilt(truth, seed)}, (), "a.tif: its mean is"),
        ({"spoil": lambda truth, seed: truth[1:]}, (), "a.tif: the image has shape"),
    ],
)
def test_bad_requests(options, words, cause, tmp_path, capsys):
    assert train(1, *pairs(tmp_path, **options), *words) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_bad_weights(weights, tmp_path, capsys):
    with np.load(weights) as archive:
        arrays, about = dict(archive), json.loads(str(archive["about"]))
    name = "told.0.bias"
    files = {
        "format 2": arrays | {"about": json.dumps(about | {"format": 2})},
        "do not fit": arrays | {name: arrays[name][1:]},
        "not finite": arrays | {name: arrays[name] * np.nan},
        "damaged": arrays | {name: np.array([TrainedFor], object)},
    }
    for cause, content in files.items():
        np.savez(tmp_path / "w.npz", **content)
        with pytest.raises(ValueError, match=cause):
            Learned(tmp_path / "w.npz")
    np.save(tmp_path / "in.npy", Y)
    assert run("denoise", tmp_path / "in.npy", "-o", tmp_path / "o.npy", "--weights", weights, "--prior", "tv")
    assert "for the learned prior" in capsys.readouterr().err


@pytest.mark.cuda
@no_gpu
def test_a_training_moves_from_a_gpu_to_the_cpu(tmp_path):
    words = pairs(tmp_path)
    assert train(80, *words, "device=cuda") == 0 and train(82, *words) == 0
    own, shipped = (
        recon.denoise(Y, prior=prior).image for prior in (Learned(tmp_path / "out" / "weights.npz"), "auto")
    )
    assert psnr(own, TRUTH) > psnr(shipped, TRUTH) + 0.5
