"""Work that a release left unfinished goes on here, and so will today's under a later release.

No test expects a released figure of anything that has to be measured again.
"""

import json
import os
import pickle
import shutil
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import recon
from recon.app.cli import main
from recon.app.run.results import resuming
from recon.app.tiles import run as tiles
from recon.estimate import calibrate
from recon.estimate.blind import estimate
from recon.noise import Gaussian
from recon.tasks.stored import editions
from tests.app.run.helpers import rows
from tests.release.write_stored import CALLS, EDITIONS, MODIFIED_NS, PSF, RUN, STORED, TILE_JOBS, photons, picture
from tests.tasks.pictures import rms

pytestmark = pytest.mark.filterwarnings("ignore:the PSF summed")
each_release = pytest.mark.parametrize("release", EDITIONS)
VERSIONS = {"afa010c": "0.1.0", "61fcb1a": "0.1.0", "0602da7": "0.2.0"}
UNCALIBRATED = ("afa010c", "61fcb1a")
#: What each release chose when it was told nothing.
DEFAULTS = {
    "afa010c": {"prior": "frame", "noise": "gaussian", "data_range": "full", "saturation": "none", "tol": 1e-3},
    "61fcb1a": {"prior": "frame"},
    "0602da7": {"prior": "frame"},
}


@pytest.fixture
def unpack(tmp_path, monkeypatch):
    def unpack(release, name):
        shutil.copytree(STORED / release / name, tmp_path / name)
        monkeypatch.chdir(tmp_path / name)
        for path in Path().glob("*.npy"):
            os.utime(path, ns=(MODIFIED_NS, MODIFIED_NS))
        for path in Path().glob("out/run.json"):
            path.write_text(path.read_text().replace("FOLDER", json.dumps(os.getcwd())[1:-1]))

    return unpack


@pytest.fixture
def later_release(monkeypatch):
    """Call it to get another version, which finds quite another noise and has another default prior."""

    def upgrade():
        choose, with_level = recon.priors.choose_prior, calibrate.with_level
        monkeypatch.setattr(recon, "__version__", "9.0")
        monkeypatch.setattr(calibrate, "measure_noise", lambda image, found: Gaussian(0.05))
        monkeypatch.setattr(
            calibrate,
            "with_level",
            lambda image, found: Gaussian(0.05) if found.noise.sigma is None else with_level(image, found),
        )
        monkeypatch.setattr("recon.tasks.inputs.options.choose_prior", lambda prior, auto: choose(prior, "huber"))
        monkeypatch.setitem(editions._FORMER, editions.CURRENT, {"prior": "learned"})  # today's, under a blur
        monkeypatch.setattr(editions, "CURRENT", editions.CURRENT + 1)

    return upgrade


def assert_same(found, expected, atol=2e-4):
    found, expected = (np.load(part) if isinstance(part, str) else part for part in (found, expected))
    np.testing.assert_allclose(found, expected, atol=atol)


@each_release
def test_a_checkpoint_of_an_unchanged_model_goes_on_where_it_stopped(release, unpack, later_release, monkeypatch):
    unpack(release, "task")
    later_release()
    monkeypatch.setattr("recon.engine.stopping.estimator._SAFETY", 6.0)  # to go on for longer than that release
    y, solver, seen, path = np.load("y.npy"), {"resume": "given.ckpt", "checkpoint": "given.ckpt"}, [], []
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*warm start")
        recon.deblur(y, PSF, **CALLS["given"], solver=solver, callback=lambda row: seen.append(row.iteration) or True)
        # From the file that is now in today's format.
        result = recon.deblur(
            y, PSF, **CALLS["given"], solver=solver, callback=lambda row: path.append(row.primal()[0])
        )
    assert seen[0] > 1 and result.converged
    assert_same(
        min(path, key=lambda image: rms(image, np.load("given.npy"))), "given.npy"
    )  # where that release stopped


@pytest.mark.parametrize(
    ("release", "name"),
    [
        *((release, name) for release in UNCALIBRATED for name in ("default", "cyclic")),
        ("61fcb1a", "pilot"),
        ("61fcb1a", "between"),
    ],
)
def test_a_checkpoint_without_a_calibration_is_a_warm_start(release, name, unpack, later_release, monkeypatch):
    unpack(release, "task")
    later_release()
    y, solver, starts = np.load("y.npy"), CALLS.get(name, {}).get("solver", {}), []
    fresh = recon.deblur(y, PSF, **DEFAULTS[release] | {"tol": 1e-3}, solver=solver)

    def solve(problem, **keywords):
        starts.append(problem.variables[0].start[0, 0, 1:-1, 1:-1].numpy().copy())
        return recon.solve(problem, **keywords)

    monkeypatch.setattr("recon.tasks.steps.runner.solve", solve)
    with pytest.warns(UserWarning, match=f"{name}.ckpt .* no calibration.* warm start"):
        result = recon.deblur(y, PSF, tol=1e-3, solver=solver | {"resume": f"{name}.ckpt"})
    assert result.converged and (result.prior, result.sigma) == ("frame", fresh.sigma)
    assert np.std(result.image - fresh.image) < 0.2 * np.std(np.load("default.npy") - fresh.image)

    def likeness(image):
        return np.corrcoef(starts[-1].ravel(), image.ravel())[0, 1]

    assert likeness(np.load("default.npy")) > likeness(fresh.image) and likeness(y) < 0.999


@pytest.mark.parametrize("name", ["default", "cyclic", "pilot", "between"])
def test_a_checkpoint_with_a_calibration_ends_where_its_release_did(name, unpack, later_release):
    unpack("0602da7", "task")
    later_release()
    solver, y = CALLS.get(name, {}).get("solver", {}) | {"resume": f"{name}.ckpt"}, np.load("y.npy")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*warm start")
        result = recon.deblur(y, PSF, solver=solver)
    expected = np.load("cyclic.npy" if name == "cyclic" else "default.npy")
    assert result.converged and rms(result.image, expected) < 0.05 * rms(y, expected)


def test_a_checkpoint_of_a_model_that_has_changed_is_a_warm_start(unpack):
    unpack("0602da7", "task")
    deblur = partial(recon.deblur, np.load("lamp.npy"), "gaussian:1", saturation=1, tol=1e-4)
    with pytest.warns(UserWarning, match="lamp.ckpt .* posed another problem.* warm start"):
        result = deblur(solver={"resume": "lamp.ckpt"})
    assert rms(result.image.clip(0, 1), deblur(prior="frame").image.clip(0, 1)) < 1e-3


@each_release
def test_a_checkpoint_of_another_shape_is_no_warm_start(release, unpack):
    unpack(release, "task")
    with pytest.raises(ValueError, match="default.ckpt is from another run"):
        recon.deblur(np.load("y.npy")[1:], PSF, solver={"resume": "default.ckpt"})


@pytest.mark.parametrize("blind", [False, True])
def test_a_checkpoint_of_today_keeps_its_calibration(blind, later_release, tmp_path, monkeypatch):
    monkeypatch.setattr(estimate, "_best", lambda *_: recon.psf.motion(5, 30))
    monkeypatch.setattr(estimate.acceptance, "has_edges", lambda *_: True)
    y, psf, path = picture(40, 0)[1], None if blind else PSF, tmp_path / "state"
    deblur = partial(recon.deblur, y, psf, bounds=(0.2, 0.5))  # without bounds, one iteration would do
    whole = deblur()
    deblur(solver={"checkpoint": path}, max_iter=whole.iterations // 2)
    later_release()
    monkeypatch.setattr(estimate, "_best", lambda *_: recon.psf.motion(5, 120))
    resumed = deblur(solver={"resume": path})
    assert resumed.noise == whole.noise and np.array_equal(resumed.psf, whole.psf)
    assert_same(resumed.image, whole.image, 1e-5)
    with pytest.raises(ValueError, match="state is from another run: its noise differs"):
        recon.deblur(y, psf, sigma=0.1, solver={"resume": path})


@each_release
def test_a_run_folder(release, unpack, later_release, capsys):
    unpack(release, "run")
    finished = Path("out/restored/recon/a.npy").read_bytes()
    later_release()
    assert main([*RUN, "hydra.run.dir=out", "task.noise=auto"]) == 2
    assert "task.noise was None, now auto" in capsys.readouterr().err
    for kept in ("1 finished image", "3 finished images"):
        assert main([*RUN, "hydra.run.dir=out"]) == 0
        printed = capsys.readouterr()
        assert f"Kept {kept}" in printed.out and f"began under recon {VERSIONS[release]}" in printed.err
    assert Path("out/restored/recon/a.npy").read_bytes() == finished
    made = rows(Path("out"))
    assert [(row["version"], row["prior"]) for row in made] == [
        (VERSIONS[release], "frame"),
        ("9.0", "frame"),
        ("9.0", "frame"),
    ]
    assert ["warm start" in row["message"] for row in made] == [False, release in UNCALIBRATED, False]
    assert_same("out/restored/recon/c.npy", recon.deblur(np.load("noisy/c.npy"), PSF, **DEFAULTS[release]).image)
    assert main(["run", "out/config.yaml", "hydra.run.dir=again"]) == 0
    assert_same("again/restored/recon/c.npy", "out/restored/recon/c.npy")
    assert main([*RUN, "hydra.run.dir=new"]) == 0
    assert [f"edition: {EDITIONS[release]}" in Path(run, "config.yaml").read_text() for run in ("out", "new")] == [1, 0]
    assert main(["compare", "out", "new"]) == 0


@each_release
def test_a_run_folder_ends_with_the_images_of_its_release(release, unpack):
    unpack(release, "run")
    assert main([*RUN, "hydra.run.dir=out"]) == 0
    for name in "abc":
        found, expected, y = (np.load(f"{folder}/{name}.npy") for folder in ("out/restored/recon", "expected", "noisy"))
        clean = np.load(f"clean/{name}.npy")
        if release == "61fcb1a":  # its results lie further from the truth than their input
            assert rms(found, clean) <= rms(expected, clean)
        elif (release, name) == ("0602da7", "c"):  # not yet begun, so today's estimator reads its noise
            assert rms(found, clean) < 0.4 * rms(y, clean)
        else:
            assert rms(found, expected) < 0.03 * rms(y, expected)


@each_release
@pytest.mark.parametrize("name", ["plane", "photons"])
def test_a_tile_job_keeps_what_it_measured(release, name, unpack, later_release, capsys):
    unpack(release, "tiles")
    later_release()
    words = [*TILE_JOBS[name], "-o", f"{name}-out.npy"]
    assert main([*words, "--strength", "2"]) == 1
    assert main(words) == 0
    assert "1 tile resumed" in capsys.readouterr().out
    expected = np.load(f"{name}-expected.npy").astype(float)
    assert rms(np.load(f"{name}-out.npy"), expected) < 1e-3 * np.ptp(expected)  # tol: today's rule stops sooner


@pytest.mark.parametrize("release", UNCALIBRATED)
def test_a_tile_job_that_stored_no_calibration_says_so(release, unpack, later_release, capsys):
    unpack(release, "tiles")
    later_release()
    assert main([*TILE_JOBS["series"], "-o", "series-out.npy"]) == 0
    printed, found = capsys.readouterr(), np.load("series-out.npy")
    assert "1 tile resumed" in printed.out and "an earlier release began this job" in printed.err
    assert np.array_equal(found[0], np.load("series-expected.npy")[0])
    options = {name: value for name, value in DEFAULTS[release].items() if name != "saturation"}
    assert_same(found[2], recon.denoise(np.load("series.npy")[2], **options).image)


def test_a_tile_job_of_today_outlives_a_new_estimator_and_default(unpack, later_release, monkeypatch, capsys):
    unpack("61fcb1a", "tiles")
    words = [*TILE_JOBS["plane"], "-o"]
    assert main([*words, "whole.npy"]) == 0
    first = [tiles.save_tile]
    with monkeypatch.context() as killed:
        killed.setattr(tiles, "save_tile", lambda *arguments: first.pop()(*arguments))
        with pytest.raises(IndexError):
            main([*words, "out.npy"])
    later_release()
    assert main([*words, "out.npy"]) == 0
    assert "1 tile resumed" in capsys.readouterr().out
    assert_same("out.npy", "whole.npy", 1e-5)


@pytest.mark.parametrize("name", ["sensor", "blurred"])
def test_a_pickled_noise_model_is_accepted(name, unpack):
    unpack("61fcb1a", "noise")
    noise = pickle.loads(Path(f"{name}.pickle").read_bytes())
    result = recon.deblur(photons()[:24, :24], "gaussian:0.9", prior="frame", noise=noise, tol=1e-4)
    assert_same(result.image, f"{name}.npy")


def test_the_released_fields_of_a_noise_model_are_aliases(unpack):
    unpack("61fcb1a", "noise")
    noise = pickle.loads(Path("blurred.pickle").read_bytes())
    assert (noise.misfit, noise.caution) == (noise.model_error, noise.tikhonov) and noise.misfit > 0 < noise.caution
    assert replace(noise, misfit=0.5) == replace(noise, model_error=0.5) != noise


def test_a_prior_that_overrides_the_released_hook():
    class Reweighted(recon.priors.TV):
        def staged(self, weight, stages):
            first = stages.start
            stages.pilot(super().staged(weight, stages), 1e-2, np.ones(1))
            assert not stages.start.equal(first) and stages.denoising and stages.sharpness == stages.gain == 1
            return lambda u: self.terms(u, stages.spread(2 * weight * stages.stiffness), stages.setting)

    y = picture(16, 0)[1]
    expected = recon.denoise(y, prior="tv", weight=0.04, tol=1e-4).image
    assert_same(recon.denoise(y, prior=Reweighted(), weight=0.02, tol=1e-4).image, expected)


def test_a_prior_that_counts_its_pilots_as_either_release_had_it():
    class Counted(recon.priors.Frame):
        def pilots(self, stages):
            seen.append((stages.blurs, stages.sharpness, stages.width, stages.stiffness.shape, stages.plain_data))
            seen.append((stages.forward.blurs, replace(stages, fuse=False).forward.column_norm))
            return super().pilots(stages=stages) + super().pilots(context=stages)

    seen, norm = [], pytest.approx(np.linalg.norm(PSF) / 8)
    assert recon.deblur(picture(16, 0)[1], PSF, prior=Counted()).converged
    assert seen == [(True, norm, 3, (1,), None), (True, norm)]
    assert recon.noise.Impulse(0.1).tv_weight(1, sharpness=0.5) == recon.noise.Impulse(0.1).tv_weight(1, 0.5)


def test_a_run_outlives_new_keys_and_defaults_but_not_new_libraries(tmp_path, monkeypatch, capsys):
    words = ["run", "prior=tv", "data.crop=24", "output.gallery=0", f"hydra.run.dir={tmp_path}"]
    assert main(words) == 0
    manifest = json.loads((tmp_path / "run.json").read_text())
    manifest["config"]["prior"]["strength"] = manifest["defaults"]["prior.strength"] = 0.0
    del manifest["config"]["metrics"]["border"], manifest["defaults"]["metrics.border"]
    (tmp_path / "run.json").write_text(json.dumps(manifest))
    (tmp_path / "records.jsonl").unlink()

    assert main([*words, "metrics.border=1"]) == 2
    assert "metrics.border was None, now 1" in capsys.readouterr().err
    for _ in range(2):
        assert main(words) == 0
        assert [row["weight"] for row in rows(tmp_path)] == ["0.0"]
    monkeypatch.setattr(resuming.metadata, "version", lambda name: "99")
    assert main(words) == 2
    assert "versions.torch was" in capsys.readouterr().err
