"""``task=problem``, ``track=`` and ``recon compare --curve``."""

import itertools
import json
import sys
import types

import cvxpy as cp
import numpy as np
import pytest
from skimage import data

import recon
from recon.app.run import compare_main, main
from recon.app.run.methods import attempts, tracking
from recon.functions import L21, SquaredL2
from recon.operators import Gradient
from tests.app.run.helpers import psnr, rows, run
from tests.engine.examples import minimise, total_variation

SMALL = ("data.images=[camera]", "data.crop=12", "output.format=npy", "output.gallery=0")
OWN = ("task=problem", "task.problem._target_=own_models.smooth", "degradation=none", *SMALL)
CLEAN = data.camera()[250:262, 250:262] / 255


@pytest.fixture(autouse=True)
def own_models(monkeypatch):
    def smooth(image, weight=0.02):
        u = recon.Variable(image)
        return recon.Problem([recon.Term(SquaredL2(), u - image), recon.Term(L21(weight), Gradient() @ u, blocks=12)])

    module = types.ModuleType("own_models")
    module.smooth, module.flat, module.other = smooth, lambda image: smooth(image[:, :6]), lambda image: image
    monkeypatch.setitem(sys.modules, "own_models", module)


def curves(folder):
    return json.loads((folder / "records.jsonl").read_text())["curves"]["recon"]


def test_a_sweep_of_a_problem_and_its_curves(tmp_path):
    words = [*OWN, "task.problem.weight=0.01", "track=[objective,psnr,distance]", "solver.tol=1e-3"]
    words += [
        "solver.schedule._target_=recon.engine.Cyclic",
        "solver.schedule.terms=13,3",
        f"hydra.sweep.dir={tmp_path}",
    ]
    assert main(["-m", *words]) == 0
    x = cp.Variable(CLEAN.shape)
    value = minimise(cp.sum_squares(x - CLEAN) / 2 + 0.01 * total_variation(x))
    for job, share in ("0", 1), ("1", 3 / 13):
        found, image = curves(tmp_path / job), np.load(tmp_path / job / "restored" / "recon" / "camera.npy")
        assert abs(image - x.value).max() < 1e-3
        assert found["objective"][-1] == pytest.approx(value, rel=1e-2)
        assert found["psnr"][-1] == pytest.approx(psnr(CLEAN, x.value), abs=0.05)
        assert found["distance"][0] == pytest.approx(0, abs=1e-3) and found["distance"][-1] < -35
        assert found["epochs"] == pytest.approx([1 + share * (n - 1) for n in found["iteration"]])
        assert (tmp_path / job / "report.html").read_text().count('class="curve"') == 3
    assert compare_main([str(tmp_path), "--curve", "distance"]) == 0
    table = rows(tmp_path, "curves.csv")
    assert {row["run"] for row in table} == {"solver.schedule.terms=13", "solver.schedule.terms=3"}
    assert float(table[-1]["distance"]) == found["distance"][-1]
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")


def test_a_task_is_tracked_through_its_pilots(tmp_path):
    words = "task=deblur", "prior=frame", "track=[objective,psnr]", *SMALL, "data.crop=40"
    [row] = run(tmp_path, *words)
    found = curves(tmp_path)
    assert found["psnr"][-1] == pytest.approx(float(row["psnr"]), abs=0.01)
    assert found["epochs"] == found["iteration"] == list(range(1, int(row["iterations"]) + 1))
    assert found["objective"][0] > 0 and found["objective"][-1] is None and "no objective" in row["message"]


def test_the_seconds_leave_out_the_measuring(tmp_path, monkeypatch):
    """On a clock that only a reading and a measurement advance."""
    ticks, score = itertools.count(), tracking.score
    clock = types.SimpleNamespace(perf_counter=lambda: next(ticks))

    def slow(*arguments, **keywords):
        next(itertools.islice(ticks, 1000, None))
        return score(*arguments, **keywords)

    monkeypatch.setattr(tracking, "score", slow)
    for module in attempts, tracking:
        monkeypatch.setattr(module, "time", clock)
    [row] = run(tmp_path, *OWN, "track=[psnr]", "solver.max_iter=5")
    assert curves(tmp_path)["seconds"] == [1, 2, 3, 4, 5] and 5 < float(row["seconds"]) < 10


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["task=problem"], "needs task.problem"),
        (["task=problem", "task.problem=own_models.smooth"], "_target_"),
        (["task=problem", "task.problem._target_=own_models.absent"], "cannot build task.problem"),
        ([*OWN, "prior=tv"], "task=problem does not use it"),
        ([*OWN, "solver=haugazeau", "solver.reference=input"], "its variables' start"),
        (["task.problem._target_=own_models.smooth"], "choose task=problem"),
        (["track=[psnt]"], "did you mean 'psnr'"),
        (["track=[psnr]", "data=degraded", "data.path=."], "no truth"),
    ],
)
def test_a_bad_config_stops_the_command(words, message, tmp_path, capsys):
    assert main([*words, f"hydra.run.dir={tmp_path}"]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "message"), [("flat", "needs shape (12, 12)"), ("other", "must return a recon.Problem")]
)
def test_a_bad_model_fails_its_image(name, message, tmp_path, capsys):
    [row] = run(tmp_path, *OWN, f"task.problem._target_=own_models.{name}", status=1)
    assert message in row["message"]
    assert compare_main([str(tmp_path), "--curve", "psnr", "-o", str(tmp_path)]) == 2
    assert "needs track=[psnr]" in capsys.readouterr().err
