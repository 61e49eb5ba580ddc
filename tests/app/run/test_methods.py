"""``methods``, ``metrics.custom`` and fractions."""

import json
import os
import sys
import types

import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from skimage import restoration

import recon
from recon.app.run import main
from tests.app.run.helpers import figures, make_folder, psnr, rows, run, summary
from tests.engine.executors.simulated_cuda import simulate

PSF = np.arange(1.0, 16).reshape(3, 5) / 120


class Scaled(torch.nn.Module):
    def __init__(self, weights=None):
        super().__init__()
        self.factor = torch.nn.Parameter(torch.ones(1, dtype=torch.float64) if weights is None else torch.load(weights))
        self.drop = torch.nn.Dropout()

    def forward(self, y, sigma):
        own.seen.append((self.training, torch.is_grad_enabled(), y.dtype, y.device.type, tuple(y.shape), sigma))
        return self.drop(y).mul_(self.factor)


own = types.ModuleType("own_methods")
own.Scaled, own.make, own.seen = Scaled, lambda: Scaled(), []
own.same, own.shifted, own.small = lambda y: y, lambda y, by: y.add_(by), lambda y: y[..., 1:]
own.noisy = lambda y: y + 0.1 * torch.randn_like(y)
own.back = lambda y, operator: own.seen.append(operator) or operator.adjoint(y)
own.blurred = lambda y, psf: own.seen.append(psf) or y
own.filled = lambda y, mask: y.where(mask, 0.5)
own.brightest = lambda result: result.max()


@pytest.fixture(autouse=True)
def folder(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "own_methods", own)
    monkeypatch.chdir(tmp_path)
    own.seen.clear()
    return make_folder(tmp_path / "clean", ["a.png", "b.png"], side=24)


def compared(tmp_path, methods, *words, status=0, **more):
    settings = {"data": {"path": "clean"}, "output": {"format": "npy", "gallery": 0}, "methods": methods, **more}
    (tmp_path / "it.yaml").write_text(json.dumps(settings))
    if status == 2:
        return main(["it.yaml", *words, f"hydra.run.dir={tmp_path / 'out'}"])
    return figures(run(tmp_path / "out", "it.yaml", *words, status=status))


def result(method):
    return np.load(f"out/restored/{method}/a.npy")


def test_every_kind_of_method_gets_the_same_data(tmp_path, folder):
    methods = {
        "In place": {"_target_": "own_methods.shifted", "by": "${degradation.sigma}"},
        "Same": {"_target_": "own_methods.same"},
        "Net/v1.2": {"_target_": "own_methods.Scaled"},
        "Made": {"_target_": "own_methods.make"},
        "TV": {"prior": "tv", "strength": 2, "solver": {"tol": 1e-2}},
        "Told": {"prior.name": "wavelet", "sigma": "30/255"},
        "Chambolle": {"baseline": "tv", "weight": 0.2},
    }
    table = compared(tmp_path, methods, "degradation.sigma=15/255", "baselines=[wavelet]")
    assert list(summary(tmp_path / "out")["methods"]) == [*methods, "skimage_wavelet"]
    y = result("Same")
    assert np.std(y - folder["a.png"]) == pytest.approx(15 / 255, rel=0.1)
    assert np.allclose(result("In place"), y + 15 / 255) and np.array_equal(result("Net_v1.2"), y)
    assert set(own.seen) == {(False, False, torch.float64, "cpu", (1, 1, 24, 24), 15 / 255)}
    assert np.array_equal(result("TV"), recon.denoise(y, prior="tv", strength=2, tol=1e-2, noise="gaussian").image)
    assert np.array_equal(result("Told"), recon.denoise(y, prior="wavelet", sigma=30 / 255).image)
    assert np.array_equal(result("Chambolle"), restoration.denoise_tv_chambolle(y, 0.2))
    assert float(table["a.png", "TV"]["psnr"]) == pytest.approx(psnr(folder["a.png"], result("TV")))


def test_a_method_gets_what_its_signature_names(tmp_path, folder):
    methods = {name: {"_target_": f"own_methods.{name}"} for name in ("same", "blurred", "back")}
    compared(tmp_path, methods, task={"name": "deblur", "psf": (3 * PSF).tolist()})
    assert np.allclose(next(seen for seen in own.seen if isinstance(seen, torch.Tensor)), PSF)
    assert np.allclose(result("back"), signal.correlate(result("same"), PSF)[1:-1, 2:-2], atol=1e-6)
    methods = {name: {"_target_": f"own_methods.{name}"} for name in ("filled", "back")}
    compared(tmp_path, methods, "--redo", "task=inpaint")
    assert np.array_equal(result("filled") == 0.5, result("back") == 0) and 0.6 < np.mean(result("back") == 0) < 0.8
    compared(tmp_path, {"back": methods["back"]}, "--redo", "task=super_resolve", "degradation=none")
    assert np.allclose(result("back")[::2, ::2], ndimage.uniform_filter(folder["a.png"], 2)[1::2, 1::2] / 4, atol=1e-6)


def test_a_volume_and_a_device(tmp_path):
    methods = {"Net": {"_target_": "own_methods.Scaled"}}
    compared(tmp_path, methods, data={"images": ["blobs"], "crop": 16})
    assert own.seen[-1][4] == (1, 1, 16, 16, 16)
    with simulate():
        compared(tmp_path, {"Back": {"_target_": "own_methods.back"}}, "--redo", "task=inpaint", "device=cuda")


def test_what_a_method_draws_depends_on_the_seed_alone(tmp_path):
    methods, state = {"Noisy": {"_target_": "own_methods.noisy"}}, torch.get_rng_state()
    assert compared(tmp_path, methods) == compared(tmp_path, methods, "--redo")
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"prior": "tvv"}, "methods.It: unknown prior 'tvv'"),
        ({"strenght": 2}, "did you mean 'strength'"),
        ({"degradation.sigma": 0.1}, "the same for all methods"),
        ({"max_iter": "many"}, "methods.It"),
        ("wiener", "is for task=deblur"),
        ({"baseline": "tv", "wieght": 1}, "did you mean 'weight'"),
        ({"_target_": "own_methods.blurred"}, "needs the argument 'psf'"),
        ({"_target_": "own_methods.absent"}, "cannot build methods.It"),
        ({"_target_": "builtins.dict", "a": 1}, "must give a function"),
        (3, "give a _target_"),
    ],
)
def test_a_bad_method_stops_the_run_at_once(tmp_path, capsys, entry, message):
    assert compared(tmp_path, {"It": entry}, status=2) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_method_that_fails_costs_the_others_nothing(tmp_path):
    methods = {name: {"_target_": f"own_methods.{name}"} for name in ("small", "same")}
    table = compared(tmp_path, methods, status=1)
    assert "returned shape (1, 1, 24, 23)" in table["a.png", "small"]["message"]
    assert summary(tmp_path / "out")["input"]["psnr"] == summary(tmp_path / "out")["methods"]["same"]["psnr"]


@pytest.mark.parametrize("released", [False, True])
def test_overwritten_weights_are_noticed(tmp_path, capsys, released):
    methods = {"Net": {"_target_": "own_methods.Scaled", "weights": "net.pt"}}
    torch.save(torch.ones(1), "net.pt")
    first = compared(tmp_path, methods)
    assert compared(tmp_path, methods) == first
    torch.save(torch.full((1,), 0.5), "net.pt")
    if released:  # such a folder has no digests
        manifest = json.loads((path := tmp_path / "out" / "run.json").read_text())
        path.write_text(json.dumps({key: value for key, value in manifest.items() if key != "files"}))
        os.utime(path, (0, 0))
    assert compared(tmp_path, methods, status=2) == 2
    assert "the file net.pt has changed" in capsys.readouterr().err
    assert float(compared(tmp_path, methods, "--redo")["a.png", "Net"]["psnr"]) < float(first["a.png", "Net"]["psnr"])


def test_own_metrics(tmp_path, folder):
    custom = {
        "L1": {"_target_": "torch.nn.L1Loss", "reduction": "sum", "higher_is_better": False, "rgb": True},
        "Top": {"_target_": "own_methods.brightest"},
    }
    methods = {"Same": {"_target_": "own_methods.same"}}
    row = compared(tmp_path, methods, metrics={"custom": custom, "border": 2})["a.png", "Same"]
    seen, truth = result("Same").clip(0, 1)[2:-2, 2:-2], folder["a.png"][2:-2, 2:-2]
    assert float(row["L1"]) == float(row["input_L1"]) == pytest.approx(3 * abs(seen - truth).sum(), rel=1e-5)
    assert float(row["Top"]) == pytest.approx(seen.max())
    mean = np.mean([float(row["L1"]) for row in rows(tmp_path / "out")])
    assert summary(tmp_path / "out")["methods"]["Same"]["L1"] == pytest.approx(mean)
    assert ">L1</th>" in (tmp_path / "out" / "report.html").read_text()
    row = compared(tmp_path, methods, "--redo", "data=degraded", metrics={"custom": custom})["a.png", "Same"]
    assert row["L1"] == "" and float(row["Top"]) == pytest.approx(folder["a.png"].max())
    assert compared(tmp_path, methods, "--redo", metrics={"custom": {"psnr": custom["Top"]}}, status=2) == 2


def test_a_metric_is_built_once_and_scores_each_input_once(tmp_path, folder, monkeypatch):
    built, scored = [], []

    class Counting:
        def __init__(self):
            built.append(self)

        def __call__(self, result):
            scored.append(result)
            return 0.0

    monkeypatch.setattr(own, "Counting", Counting, raising=False)
    methods = {name: {"_target_": "own_methods.same"} for name in ("A", "B", "C")}
    compared(tmp_path, methods, metrics={"custom": {"Count": {"_target_": "own_methods.Counting"}}})
    assert (len(built), len(scored)) == (1, len(folder) * (len(methods) + 1))


@pytest.mark.parametrize("level", ["1/0", "a/b", "1/2/3", "much"])
def test_a_bad_level_is_named(capsys, level):
    assert main([f"degradation.sigma={level}", "--show"]) == 2
    assert "degradation.sigma" in capsys.readouterr().err
