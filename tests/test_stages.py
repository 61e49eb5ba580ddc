"""``solver=`` reaches the pilots of a task as well as its final solve."""

import json
import os
import zipfile

import numpy as np
import pytest

import recon
from recon.engine import Periodic, Record
from recon.engine.executors import Serial
from tests.tasks.pictures import asymmetric, noisy, photograph, rms

Y, PSF = noisy(photograph(24), 0.03), asymmetric(3, 3)


@pytest.fixture
def stages(monkeypatch):
    """The keywords and the solution of each call of the engine."""
    calls = []

    def solve(problem, **keywords):
        calls.append((keywords, found := recon.solve(problem, **keywords)))
        return found

    monkeypatch.setattr("recon.tasks.steps.runner.solve", solve)
    return calls


def test_every_stage_gets_the_schedule_executor_and_tol(stages):
    class Counting(Serial):
        opened = 0

        def open(self, device):
            self.opened += 1

    executor, selected = Counting(), []

    class Everything:
        def select(self, state):
            selected.append(state.iteration)
            return state.variables + state.terms

    result = recon.deblur(Y, PSF, solver={"schedule": Everything(), "executor": executor, "tol": 0.02})
    assert executor.opened == 3
    assert len(selected) == result.iterations - 3  # the first iteration of a solve takes every block unasked
    assert [keywords["tol"] for keywords, _ in stages] == [0.02] * 3


@pytest.mark.parametrize(
    ("prior", "solver"),
    [
        ("frame", {"method": "haugazeau"}),
        ("frame", {"tol": 0}),
        ("frame", {"schedule": Record([{0: 0, 1: 0, 2: 0}])}),
        ("frame+tv", {"schedule": Periodic({3: 2})}),
        ("frame+tv", {"balance": {3: 1.0}}),
    ],
    ids=lambda value: value if isinstance(value, str) else ",".join(value),
)
def test_what_describes_the_final_problem_stays_with_it(prior, solver, stages):
    recon.deblur(Y, PSF, prior=prior, solver=solver, callback=lambda _: len(stages) == 2)
    [(name, value)] = solver.items()
    assert [keywords.get(name) is value for keywords, _ in stages] == [False, False, True]


def test_a_subspace_that_only_the_final_problem_has():
    assert rms(recon.denoise(Y, solver={"subspace": "sum"}).image, recon.denoise(Y).image) < 1e-3


@pytest.mark.parametrize("stage", [0, 1, 2])
@pytest.mark.parametrize("past", [0, 1])
def test_a_resume_repeats_no_iteration(stage, past, stages, tmp_path):
    whole, path, seen = recon.deblur(Y, PSF), tmp_path / "state", []
    stop = sum(found.iterations for _, found in stages[:stage]) + past or 2
    recon.deblur(Y, PSF, solver={"checkpoint": path}, max_iter=stop)
    resumed = recon.deblur(
        Y, PSF, solver={"checkpoint": path, "resume": path}, callback=lambda p: seen.append(p.iteration)
    )
    assert seen == list(range(stop + 1, whole.iterations + 1))
    assert np.array_equal(resumed.image, whole.image)
    assert [row.iteration for row in resumed.history] == [row.iteration for row in whole.history]
    assert os.listdir(tmp_path) == ["state"]


def test_a_checkpoint_is_there_while_a_pilot_runs(tmp_path):
    path, copy, seen = tmp_path / "state", tmp_path / "copy", []

    def as_if_killed(progress):
        if progress.iteration == 3:
            copy.write_bytes(path.read_bytes())

    whole = recon.deblur(Y, PSF, solver={"checkpoint": path, "checkpoint_every": 2}, callback=as_if_killed)
    resumed = recon.deblur(Y, PSF, solver={"resume": copy}, callback=lambda p: seen.append(p.iteration))
    assert seen[0] == 3 and rms(resumed.image, whole.image) == 0


def test_a_checkpoint_of_another_call_is_refused_and_kept(tmp_path):
    path = tmp_path / "state"
    recon.deblur(Y, PSF, solver={"checkpoint": path})
    before, solver = path.read_bytes(), {"resume": path, "checkpoint": path}
    for y, options in ((Y.T, {}), (Y[1:], {}), (Y, {"prior": "tv"}), (Y, {"strength": 2})):
        with pytest.raises(ValueError, match="state is from another"):
            recon.deblur(y, PSF, solver=solver, **options)
    assert path.read_bytes() == before


def test_a_checkpoint_between_two_stages_knows_its_call(stages, tmp_path):
    path, changed = tmp_path / "state", Y.copy()
    recon.deblur(Y, PSF)
    recon.deblur(Y, PSF, solver={"checkpoint": path}, max_iter=stages[0][1].iterations)
    assert "engine.ckpt" not in zipfile.ZipFile(path).namelist()
    changed[3, 3] += 1e-3
    others = {"image": {"y": changed}, "PSF": {"psf": PSF.T}, "mask": {"mask": Y.max() > Y}, "weight": {"strength": 2}}
    others["bound"] = {"bounds": (0, 1)}
    for name, other in others.items():
        with pytest.raises(ValueError, match=f"state is from another problem, with a different {name}"):
            recon.deblur(**{"y": Y, "psf": PSF} | other, solver={"resume": path})


def test_a_solve_that_gave_up_is_not_called_converged(monkeypatch):
    monkeypatch.setattr("recon.tasks.steps.solve._PATIENCE", 1)
    monkeypatch.setattr("recon.priors.filter._HIDDEN_BY_NOISE", 0)
    with pytest.warns(UserWarning, match="ended as 'max_iter'"):
        result = recon.deblur(Y, PSF, strength=0.2)
    assert not result.converged and result.error > 1e-3


def test_files_that_are_no_checkpoint_are_named(tmp_path):
    path = tmp_path / "state"
    with pytest.raises(FileNotFoundError, match="no checkpoint"):
        recon.deblur(Y, PSF, solver={"resume": path})
    path.write_text("mine")
    for key in ("resume", "checkpoint"):
        with pytest.raises(ValueError, match="not a recon checkpoint"):
            recon.deblur(Y, PSF, solver={key: path})
    assert path.read_text() == "mine"
    for head, cause in (({"version": 99}, "version 99"), ({"version": 1, "edition": 99, "pilots": []}, "not 99")):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("task.json", json.dumps(head))
        with pytest.raises(ValueError, match=cause):
            recon.deblur(Y, PSF, solver={"resume": path})
