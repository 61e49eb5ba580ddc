"""Every shipped config runs, and does what its name says."""

import inspect
from dataclasses import fields

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.signal import convolve2d

import recon
from recon.app.run import main
from recon.app.run.config.schema import SolverConfig
from recon.app.run.config.sources import shipped_folder
from tests.app.run.helpers import QUICK, figures, make_folder, psnr, rows, run

SMALL = ("data.images=[camera]", "data.crop=48", "output.gallery=0")


def choices(group):
    return sorted(path.stem for path in (shipped_folder() / group).glob("*.yaml"))


def test_no_arguments(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main([]) == 0
    [folder] = tmp_path.glob("outputs/*/*")
    [row] = rows(folder)
    assert float(row["psnr"]) > float(row["input_psnr"]) + 8
    printed = capsys.readouterr().out
    assert f"{float(row['psnr']):.2f}" in printed
    assert f"{float(row['ssim']):.4f}" in printed
    with Image.open(folder / "before_after.png") as picture:
        assert picture.width >= 1024


@pytest.mark.parametrize("name", [name for name in choices("experiment") if not name.startswith(("set12", "dpir"))])
def test_an_experiment_improves_on_its_input(name, tmp_path):
    side = {"volume": 24, "super_resolve": 200}.get(name, 72)
    table = run(tmp_path, f"experiment={name}", f"data.crop={side}", "output.gallery=0")
    assert float(table[0]["psnr"]) > float(table[0]["input_psnr"]) + 0.5
    assert table[0]["status"] == "converged"


@pytest.mark.parametrize("name", ["auto", *recon.priors.PRIORS, *choices("prior")])
def test_a_prior_denoises(name, tmp_path):
    [row] = run(tmp_path, f"prior={name}", *SMALL)
    assert float(row["psnr"]) > float(row["input_psnr"]) + 3
    assert name in ("auto", row["prior"])


@pytest.fixture(scope="module")
def minimiser(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exact")
    run(folder, *SMALL, "prior=tv", "prior.weight=0.08", "solver=precise", "output.format=npy")
    return np.load(folder / "restored" / "recon" / "camera.npy")


@pytest.mark.parametrize(
    "words",
    [
        *(f"solver={name}" for name in ("default", "cyclic", "random", "greedy", "threads")),
        "solver=haugazeau solver.reference=input solver.tol=2e-2",
        pytest.param(
            "solver=streams device=cuda",
            marks=[pytest.mark.cuda, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")],
        ),
        "solver.geometry=scalar solver.relaxation=1.2 solver.max_idle=3",
        "solver.schedule._target_=recon.engine.Periodic solver.schedule.periods=[1,1,2]",
    ],
)
def test_a_solver_reaches_the_same_minimiser(words, minimiser, tmp_path):
    run(tmp_path, *SMALL, "prior=tv", "prior.weight=0.08", "output.format=npy", "solver.tol=5e-3", *words.split())
    error = np.load(tmp_path / "restored" / "recon" / "camera.npy") - minimiser
    assert np.sqrt(np.mean(error**2)) < 1e-2


def test_the_solver_group_has_every_option_of_solve():
    set_by_the_task = {"problem", "callback", "scale", "measure", "start", "resume", "differentiable"}
    assert {*inspect.signature(recon.solve).parameters, "reference"} - set_by_the_task == {
        key.name for key in fields(SolverConfig)
    }


@pytest.mark.parametrize("task", ["denoise", "deblur"])
def test_set12_protocol_against_a_transcription(task, tmp_path):
    images = make_folder(tmp_path / "set12", ["03.png", "01.png", "02.png"], side=40)
    kernels = [np.random.default_rng(side).random((side, side)) for side in (5, 3)]
    (tmp_path / "kernels").mkdir()
    for number, kernel in enumerate(kernels, 1):
        kernel /= kernel.sum()
        np.savetxt(tmp_path / "kernels" / f"levin{number}.txt", kernel)
    table = run(tmp_path / "out", f"experiment=set12_{task}", f"data.path={tmp_path / 'set12'}", *QUICK)

    rng = np.random.default_rng(0)
    for i, name in enumerate(sorted(images)):
        truth = images[name]
        if task == "denoise":
            observed = truth + rng.normal(0, 25 / 255, truth.shape)
            result = recon.denoise(observed, prior="tv", noise="gaussian")
        else:
            kernel = kernels[i % 2]
            blurred, margin = convolve2d(truth, kernel, "valid"), len(kernel) // 2
            observed, truth = blurred + rng.normal(0, 0.01, blurred.shape), truth[margin:-margin, margin:-margin]
            result = recon.deblur(observed, kernel, prior="tv", noise="gaussian")
        row = figures(table)[name, "recon"]
        assert float(row["input_psnr"]) == pytest.approx(psnr(truth, observed), abs=1e-4)
        assert float(row["psnr"]) == pytest.approx(psnr(truth, result.image), abs=0.05)


@pytest.mark.parametrize("boundary", ["unknown", "reflect", "periodic"])
def test_an_even_psf_leaves_truth_and_result_aligned(boundary, tmp_path):
    psf = "task.psf=[[0,0,0.1,0],[0,0.2,0.7,0]]"
    words = "task=deblur", psf, f"task.boundary={boundary}", "degradation=none", "prior.weight=1e-5", "prior=tv"
    table = run(tmp_path, *words, *SMALL, "metrics.border=2", "baselines=[wiener,richardson_lucy]")
    assert float(table[0]["psnr"]) > 50
    assert all(float(row["psnr"]) > 35 for row in table)
