import subprocess
import sys

import pytest
import torch
import yaml
from omegaconf import OmegaConf

from recon.app.run import main
from recon.app.run.config.composition import typed
from recon.app.run.config.keywords import keywords
from recon.app.run.config.schema import Config
from tests.app.run.helpers import QUICK, figures, make_folder, run

EXPERIMENT = """\
# @package _global_
# Flou gaussien, série 2
defaults:
  - override /task: deblur
task:
  psf: disk:2
degradation:
  sigma: 2e-2
"""


def shown(capsys, *words):
    assert main([*map(str, words), "--show"]) == 0
    return yaml.safe_load(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("prior.wieght=0.1", "did you mean 'prior.weight'"),
        ("+prior.wieght=0.1", "did you mean 'prior.weight'"),
        ("weight=0.1", "did you mean 'prior.weight'"),
        ("sovler.tol=0.1", "did you mean 'solver.tol'"),
        ("priour=tv", "did you mean 'prior'"),
        ("task=debulr", "did you mean 'deblur'"),
        ("experiment=set12_denoize", "did you mean 'set12_denoise'"),
        ("prior.name=tv+wavlet", "did you mean 'wavelet'"),
        ("solver.schedule=gredy", "did you mean 'greedy'"),
        ("solver.method=fejr", "did you mean 'fejer'"),
        ("baselines=[nlmeans]", "did you mean 'nl_means'"),
        ("baselines=[tv] baseline_options.tv.wieght=1", "did you mean 'weight'"),
        ("data.images=[camra]", "did you mean 'camera'"),
        ("prior.weight=heavy", "prior.weight"),
        ("prior.weight=-1", "prior.weight must not be negative"),
        ("prior.weight=0.1,0.2", "add -m"),
        ("-m prior.weight=0.1,-1", "prior.weight must not be negative"),
        ("-m prior=tv,wavlet", "did you mean 'wavelet'"),
        ("prior=tv+wavelet prior.weight=0.1", "one number for each prior"),
        ("solver.tol=nan", "solver.tol must be positive"),
        ("data=folder", "needs data.path"),
        ("data=folder data.path=nowhere", "nowhere does not exist"),
        ("data=folder data.path=.", "no images"),
        ("data=sample data.path=photos", "choose data=folder"),
        ("task=super_resolve task.factor=1000", "at most 32"),
        ("task=inpaint task.mask=zero task.missing=0.5", "task.mask says"),
        ("solver.checkpoint_every=5", "solver.checkpoint=true"),
        ("--workers 100000", "more than this machine"),
        ("task.psf=disk:2", "task=denoise does not use it"),
        ("task=deblur task.psf=missing.txt", "missing.txt is neither a file"),
        ("task=deblur task.psf=[[1,-1]]", "sums to zero"),
        ("task=deblur data=degraded data.path=.", "needs task.psf"),
        ("task=varying task.psf=disk:2", "needs 4 PSFs"),
        ("data=degraded data.path=. degradation.sigma=0.1", "degraded already"),
        ("baselines=[wiener]", "is for task=deblur"),
        ("prior.object._target_=no_such_module.Prior", "no_such_module"),
        ("deblur", "neither KEY=VALUE"),
        ("absent.yaml", "absent.yaml"),
        ("--config-dir absent", "does not exist"),
        ("--wokers 2", "unrecognized"),
        ("--workers 2 solver=dask", "not both"),
        ("solver.relaxation=3", "(0, 2)"),
        ("--workers 0", "workers must be positive"),
        pytest.param("device=cuda", "CUDA", marks=pytest.mark.skipif(torch.cuda.is_available(), reason="has a GPU")),
    ],
)
def test_bad_input_is_one_line_before_any_work(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(words.split()) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["2024_01", "1.10", "a, b=(é) [1]", "it's"])
def test_a_relative_path_means_what_was_typed(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert shown(capsys, "data=folder", f"data.path={name}")["data"]["path"] == str(tmp_path / name)


def test_relative_paths_survive_hydras_change_of_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_folder(tmp_path / "in", ["a.png"])
    assert main([*QUICK, "data=folder", "data.path=in", "hydra.run.dir=out é", "hydra.job.chdir=true"]) == 0
    assert (tmp_path / "out é" / "restored" / "recon" / "a.png").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_an_experiment_file_as_windows_saves_it(encoding, tmp_path, capsys):
    path = tmp_path / "experiment" / "mine.yaml"
    path.parent.mkdir()
    path.write_bytes(EXPERIMENT.replace("\n", "\r\n").encode(encoding))
    for words in ([path], ["--config-dir", tmp_path, "+experiment=mine"]):
        config = shown(capsys, *words)
        assert (config["task"]["name"], config["task"]["psf"]) == ("deblur", "disk:2")
        assert config["degradation"]["sigma"] == 0.02


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (EXPERIMENT.encode("cp1252"), "line 2: this is neither UTF-8"),
        (EXPERIMENT.replace("  psf", "\tpsf").encode(), "line 6"),
        (EXPERIMENT.replace("sigma", "sigam").encode(), "did you mean 'degradation.sigma'"),
        (EXPERIMENT.replace("2e-2", "0,02").encode(), "degradation.sigma"),
        (EXPERIMENT.encode() + b"task:\n  psf: disk:3\n", "duplicate key"),
        (b"", "is empty"),
        (b"prior:\n", "prior has no value"),
        (b"prior: TV\n", "did you mean 'tv'"),
        ("prior:\xa0tv\nseed: 1\n".encode(), "line 2"),
        (b"- a list\n", "key: value"),
    ],
)
def test_a_bad_experiment_file_names_the_cause(content, message, tmp_path, capsys):
    (tmp_path / "mine.yaml").write_bytes(content)
    assert main([str(tmp_path / "mine.yaml"), "--show"]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line


def test_the_command_line_wins_over_a_file(tmp_path, capsys):
    (tmp_path / "mine.yaml").write_text("task: inpaint\nprior: tgv\nseed: 3\n")
    config = shown(capsys, tmp_path / "mine.yaml", "prior=tv", "task.missing=0.5")
    assert (config["task"]["name"], config["task"]["missing"]) == ("inpaint", 0.5)
    assert (config["prior"]["name"], config["seed"]) == ("tv", 3)


def test_the_recorded_config_repeats_the_run(tmp_path):
    first = run(tmp_path / "a", *QUICK, "experiment=poisson", "data.crop=40", "seed=4")
    assert figures(run(tmp_path / "b", tmp_path / "a" / "config.yaml")) == figures(first)


def test_a_users_own_operator_and_prior(tmp_path):
    (tmp_path / "own_parts.py").write_text(
        "import recon\n"
        "def box(side): return recon.operators.Blur(__import__('torch').ones(side, side) / side**2, 'periodic')\n"
        "def prior(): return recon.priors.TV()\n"
    )
    for group, text in {
        "task": "name: operator\noperator: {_target_: own_parts.box, side: 3}\n",
        "prior": "name: mine\nobject: {_target_: own_parts.prior}\n",
    }.items():
        (tmp_path / group).mkdir()
        (tmp_path / group / "mine.yaml").write_text(text)
    common = "data.images=[camera]", "data.crop=32", "prior.weight=0.002", "solver.tol=1e-4", "output.gallery=0"
    [own] = run(tmp_path / "own", "--config-dir", tmp_path, "task=mine", "prior=mine", *common)
    box = "task.psf=[[1,1,1],[1,1,1],[1,1,1]]"
    [shipped] = run(tmp_path / "shipped", "task=deblur", box, "task.boundary=periodic", "prior=tv", *common)
    assert float(own["psnr"]) == pytest.approx(float(shipped["psnr"]), abs=0.02)


def test_help_imports_neither_torch_nor_hydra():
    code = "import sys; from recon.app.run import main; main(['--help']); print({'torch', 'hydra'} & set(sys.modules))"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "recon run -m" in printed
    assert printed.endswith("set()\n")


@pytest.mark.parametrize(
    ("words", "told"),
    [
        ("", {"noise": "gaussian"}),
        ("task.noise=auto", {"noise": "auto"}),
        ("data=degraded data.path=.", {}),
        ("data=paired data.path=. data.truth=.", {}),
        ("data=degraded data.path=. edition=1", {"noise": "gaussian"}),
        ("degradation=poisson task.background=0.5", {"noise": "poisson", "gain": 0.005, "background": 0.5}),
        ("degradation=poisson task.noise=auto", {"noise": "auto"}),
    ],
)
def test_what_the_method_is_told_of_the_noise(words, told, capsys):
    given = keywords(typed(OmegaConf.create(shown(capsys, *words.split())), Config))
    assert {name: given[name] for name in ("noise", "sigma", "gain", "background") if name in given} == told
