"""Work that release afa010c left unfinished ends here with the model that it began with, and so will today's."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import recon
from recon.app.cli import main
from recon.app.run.results import resuming
from recon.app.tiles import run as tiles
from recon.noise import Auto, Gaussian
from recon.tasks.declarations import editions
from recon.tasks.declarations.keywords import OPTIONS
from tests.app.run.helpers import rows
from tests.release.write_stored import MODIFIED_NS, PSF, RUN, SOLVERS, STORED, TILE_JOBS

pytestmark = pytest.mark.filterwarnings("ignore:the PSF summed")


@pytest.fixture
def unpack(tmp_path, monkeypatch):
    def unpack(name):
        shutil.copytree(STORED / name, tmp_path / name)
        monkeypatch.chdir(tmp_path / name)
        for path in Path().glob("*.npy"):
            os.utime(path, ns=(MODIFIED_NS, MODIFIED_NS))
        for path in Path().glob("out/run.json"):
            path.write_text(path.read_text().replace("FOLDER", json.dumps(os.getcwd())[1:-1]))

    return unpack


@pytest.fixture
def later_release(monkeypatch):
    """Call it to get another version, in which the automatic noise is quite another model."""

    def upgrade():
        monkeypatch.setattr(recon, "__version__", "9.0")
        monkeypatch.setattr(Auto, "fitted", lambda self, seen: Gaussian(0.2))

    return upgrade


def assert_same(path, expected):
    np.testing.assert_allclose(np.load(path) if isinstance(path, str) else path, np.load(expected), atol=2e-4)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_checkpoint(name, unpack, later_release):
    unpack("task")
    later_release()
    y, solver = np.load("y.npy"), SOLVERS[name] | {"resume": f"{name}.ckpt", "checkpoint": f"{name}.ckpt"}
    seen = []

    def stop_after_the_jump(progress):
        seen.append(progress.iteration)
        return len(seen) < progress.iteration

    assert recon.deblur(y, PSF, solver=solver, callback=stop_after_the_jump).status == "stopped"
    result = recon.deblur(y, PSF, solver=solver)  # from the checkpoint that the first call wrote in today's format
    assert result.converged
    assert_same(result.image, f"{name}.npy")


def test_a_run_folder(unpack, later_release, capsys):
    unpack("run")
    later_release()
    assert main([*RUN, "hydra.run.dir=out", "task.noise=auto"]) == 2
    assert "task.noise was None, now auto" in capsys.readouterr().err
    for kept in ("1 finished image", "3 finished images"):
        assert main([*RUN, "hydra.run.dir=out"]) == 0
        printed = capsys.readouterr()
        assert f"Kept {kept}" in printed.out and "began under recon 0.1.0" in printed.err
    assert main(["run", "out/config.yaml", "hydra.run.dir=again"]) == 0
    for name in "abc":
        assert_same(f"out/restored/recon/{name}.npy", f"expected/{name}.npy")
        assert_same(f"again/restored/recon/{name}.npy", f"expected/{name}.npy")
    assert main([*RUN, "hydra.run.dir=new"]) == 0
    assert {row["sigma"] for row in rows(Path("new"))} == {"0.2"}  # paired data default to the automatic noise
    assert main(["compare", "out", "new"]) == 0


@pytest.mark.parametrize("name", TILE_JOBS)
def test_a_tile_job(name, unpack, later_release, capsys):
    unpack("tiles")
    later_release()
    words = [*TILE_JOBS[name], "-o", f"{name}-out.npy"]
    assert main([*words, "--strength", "2"]) == 1
    assert main(words) == 0
    assert "1 tiles resumed" in capsys.readouterr().out
    assert_same(f"{name}-out.npy", f"{name}-expected.npy")


def test_a_tile_job_of_today_outlives_a_new_default(unpack, monkeypatch, capsys):
    unpack("tiles")
    words = [*TILE_JOBS["series"], "--prior", "tv", "-o"]
    assert main([*words, "whole.npy"]) == 0
    first = [tiles.save_tile]
    with monkeypatch.context() as killed:
        killed.setattr(tiles, "save_tile", lambda *arguments: first.pop()(*arguments))
        with pytest.raises(IndexError):
            main([*words, "out.npy"])

    monkeypatch.setattr(recon, "__version__", "9.0")
    monkeypatch.setitem(OPTIONS, "strength", replace(OPTIONS["strength"], formerly={editions.CURRENT: 1.0}))
    monkeypatch.setattr(editions, "CURRENT", editions.CURRENT + 1)
    denoise = recon.denoise
    monkeypatch.setattr(recon, "denoise", lambda y, strength=3, **options: denoise(y, strength=strength, **options))
    assert main([*words, "out.npy"]) == 0
    assert "1 tiles resumed" in capsys.readouterr().out
    assert np.array_equal(np.load("out.npy"), np.load("whole.npy"))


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
