"""A checkpoint resumes to the same result, and a wrong one is refused."""

import signal
from pathlib import Path

import numpy as np
import pytest
import torch

import recon
from tests.engine.examples import coupled, coupled_solution, rms
from tests.engine.stored import runs
from tests.engine.stored.runs import batch, deblurring, inexact


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (deblurring, {}),
        (deblurring, {"fuse": False}),
        (deblurring, {"geometry": "graph", "schedule": "cyclic"}),
        (batch, {}),
        (inexact, {}),
        (lambda: coupled().problem, {"schedule": "random"}),
        (lambda: coupled().problem, {"schedule": "greedy", "method": "haugazeau"}),
    ],
)
@pytest.mark.parametrize("stop", [6, 11])
def test_resuming_changes_nothing(make, options, stop, tmp_path):
    path, options = tmp_path / "run.ckpt", {"tol": 1e-3, "max_iter": 70, **options}

    def interrupt(progress):
        if progress.iteration == stop:
            signal.raise_signal(signal.SIGINT)

    whole = recon.solve(make(), **options)
    assert recon.solve(make(), checkpoint=path, callback=interrupt, **options).status == "interrupted"
    resumed = recon.solve(make(), resume=path, checkpoint=path, **options)
    again = recon.solve(make(), resume=path, **options)
    for solution in (resumed, again):
        assert (solution.status, solution.iterations, solution.error) == (whole.status, whole.iterations, whole.error)
        assert all(map(torch.equal, solution.primal + solution.duals, whole.primal + whole.duals))
        assert solution.record == whole.record and len(solution.history) == len(whole.history)
    assert list(tmp_path.iterdir()) == [path]


def test_a_finished_run_goes_on_to_a_tighter_tolerance(tmp_path):
    path = tmp_path / "run.ckpt"
    rough = recon.solve(coupled().problem, tol=1e-2, checkpoint=path)
    fine = recon.solve(coupled().problem, tol=1e-6, resume=path)
    assert rough.converged and fine.iterations > rough.iterations
    assert rms(fine.primal, coupled_solution()[0]) < 1e-5


def test_a_failed_write_keeps_the_last_checkpoint(tmp_path, monkeypatch):
    path, save = tmp_path / "run.ckpt", torch.save

    def fill_disk(state, file):
        if path.exists():
            file.write(b"half")
            raise OSError("no space left")
        save(state, file)

    monkeypatch.setattr(torch, "save", fill_disk)
    with pytest.raises(OSError, match="no space"):
        recon.solve(deblurring(), checkpoint=path, checkpoint_every=4)
    assert list(tmp_path.iterdir()) == [path]
    assert recon.solve(deblurring(), resume=path, max_iter=1).iterations == 4


def test_wrong_checkpoints_are_refused(tmp_path):
    path = tmp_path / "run.ckpt"
    with pytest.raises(FileNotFoundError, match="no checkpoint"):
        recon.solve(deblurring(), resume=path)
    with pytest.raises(OSError, match="cannot write"):
        recon.solve(deblurring(), checkpoint=tmp_path / "missing" / "run.ckpt")
    recon.solve(deblurring(), checkpoint=path, max_iter=3)
    for other in (deblurring(weight=0.02), deblurring(seed=1)):
        with pytest.raises(ValueError, match="another problem"):
            recon.solve(other, resume=path)
    with pytest.raises(ValueError, match="its method is fejer"):
        recon.solve(deblurring(), resume=path, method="haugazeau")
    torch.save(torch.load(path) | {"version": 99}, path)
    with pytest.raises(ValueError, match="format version 99"):
        recon.solve(deblurring(), resume=path)
    path.write_bytes(path.read_bytes()[:200])
    for option in ("resume", "checkpoint"):
        with pytest.raises(ValueError, match="damaged"):
            recon.solve(deblurring(), **{option: path})


def test_loading_runs_no_code(tmp_path):
    class Touches:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    torch.save({"format": "recon-checkpoint", "version": 1, "state": Touches()}, tmp_path / "run.ckpt")
    with pytest.raises(ValueError, match="not a recon checkpoint"):
        recon.solve(deblurring(), resume=tmp_path / "run.ckpt")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("name", ["reduced", "general"])
def test_format_1_still_opens(name):
    """The files hold 6 iterations of ``deblurring()``, written by version 1 of the format."""
    options = {"geometry": "graph" if name == "reduced" else "scalar", "tol": 1e-5, "scale": 1.0}
    resumed = recon.solve(deblurring(), resume=Path(__file__).with_name("stored") / f"v1-{name}.ckpt", **options)
    assert resumed.converged and resumed.history[0].iteration == 1
    np.testing.assert_allclose(
        resumed.primal[0][1:-1, 1:-1], recon.solve(deblurring()).primal[0][1:-1, 1:-1], atol=1e-3
    )


@pytest.mark.parametrize("name", runs.RUNS)
def test_a_checkpoint_of_the_first_release_resumes_to_its_answer(name):
    (make, options, stop), path, seen = runs.RUNS[name], runs.FOLDER / f"v1-{name}.ckpt", []
    expected = torch.load(path.with_suffix(".answer"))
    if name.endswith("fused"):  # today's rule would stop sooner, so these are taken to where that release's stopped
        options, expected["course"][0] = options | {"tol": 0, "max_iter": expected["course"][1]}, "max_iter"
    found = runs.summary(recon.solve(make(), resume=path, callback=lambda at: seen.append(at.iteration), **options))
    assert seen[0] == stop + 1 and found["course"] == expected["course"]
    torch.testing.assert_close(found["tensors"], expected["tensors"], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", runs.RUNS)
def test_each_key_holds_what_it_did_in_the_first_release(name, tmp_path):
    """If this fails, the format has changed: raise its version, and keep reading the old one."""

    def compare(found, expected, where):
        if isinstance(expected, dict):
            assert found.keys() == expected.keys(), where
            for key in expected.keys() - {"rows"}:  # they hold seconds
                compare(found[key], expected[key], f"{where}/{key}")
        elif isinstance(expected, list):
            for j, pair in enumerate(zip(found, expected, strict=True)):
                compare(*pair, f"{where}/{j}")
        elif isinstance(expected, str):
            assert found == expected, where
        else:
            torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-9, equal_nan=True, msg=where)

    runs.write_checkpoint(name, tmp_path / "run.ckpt")
    found, expected = torch.load(tmp_path / "run.ckpt"), torch.load(runs.FOLDER / f"v1-{name}.ckpt")
    assert (found.pop("version"), expected.pop("version")) == (3, 1)
    new, old = (one["state"]["monitor"]["object"] for one in (found, expected))
    assert len(new.pop("drifts")) == len(old["_speeds"]) >= len(new.pop("samples")) > 1  # what version 2 adds
    balance = found["state"]["balance"]["object"]  # and what version 3 adds
    assert balance.pop("first_weights")["array"].shape == balance["weights"]["array"].shape
    assert len(balance.pop("first_residuals")["array"]) == 2
    for key in ("error", "gap", "_quiet", "_bound", "_bounded", "_estimated"):  # the stopping rule decides their values
        assert new.pop(key)["array"].shape == old.pop(key)["array"].shape
    compare(found, expected, name)
