"""The stream executor, on a simulated device and, with ``pytest -m cuda``, on a real one."""

import gc
import inspect
import random
import sys
import types
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import torch

import recon
from recon.engine import ResolventError
from recon.engine.executors import Streams, streams
from recon.functions import SquaredL2
from recon.operators import Matrix
from tests.app.files.scenes import noisy, photograph
from tests.engine.executors import problems
from tests.engine.executors.simulated_cuda import simulate

no_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@contextmanager
def hardware(seed=0):
    """What ``simulate`` offers, from torch's own detector. Here a race can only show as a wrong result."""
    with warnings.catch_warnings():
        gpu = types.SimpleNamespace(races=[], waits=[], strays=[])
        warnings.simplefilter("always")
        warnings.showwarning = lambda text, *_: "called a synchronizing" in str(text) and gpu.waits.append(str(text))
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield gpu
        finally:
            torch.cuda.set_sync_debug_mode("default")


@pytest.fixture(params=[simulate, pytest.param(hardware, marks=[pytest.mark.cuda, no_gpu])])
def device(request):
    return request.param


class Uneven:
    """SquaredL2(2). On real hardware it keeps its stream busy for a random time, to shuffle the order of arrival."""

    def __init__(self, seed=0, fail_at=None, failure=None):
        self.random, self.calls, self.fail_at, self.failure = random.Random(seed), 0, fail_at, failure

    def resolvent(self, x, step):
        if x.is_cuda and type(x) is torch.Tensor:
            torch.cuda._sleep(self.random.randrange(10_000_000))
        self.calls += 1
        point = SquaredL2(2.0).resolvent(x, step)
        return self.failure(point) if self.calls == self.fail_at else point


def on_host(solution):
    return [part.cpu() for part in (*solution.primal, *solution.duals)]


def replayed(problem, solution, **options):
    return on_host(recon.solve(problem, schedule=solution.record, max_iter=solution.iterations, tol=0, **options))


@pytest.mark.parametrize("method", ["fejer", "haugazeau"])
@pytest.mark.parametrize(
    ("seed", "schedule", "max_lag", "workers"),
    [(0, "all", 0, None), (1, "all", 3, None), (2, "cyclic", 2, 2), (3, "random", 4, 3), (4, "greedy", 1, 1)],
)
def test_a_run_has_no_race_and_equals_its_serial_replay(device, method, seed, schedule, max_lag, workers):
    options = {"method": method, "schedule": schedule, "max_lag": max_lag, "workers": workers}
    with device(seed) as gpu:
        solution = recon.solve(
            problems.coupled("cuda", Uneven(seed)), executor="streams", max_iter=15, tol=0, **options
        )
        assert all(part.is_cuda for part in (*solution.primal, *solution.duals))
        found = on_host(solution)
    assert gpu.races == []
    assert max(lag for step in solution.record.steps for lag in step.values()) <= max_lag
    torch.testing.assert_close(
        found, replayed(problems.coupled(penalty=Uneven()), solution, method=method), rtol=0, atol=1e-10
    )


def test_an_asynchronous_run_agrees_with_cvxpy(device):
    with device() as gpu:
        solution = recon.solve(problems.coupled("cuda", Uneven()), executor="streams", max_lag=1, tol=1e-3)
        found = on_host(solution)[:2]
    assert solution.converged and gpu.races == []
    torch.testing.assert_close(found, problems.coupled_by_cvxpy(), rtol=0, atol=2e-3)


def test_the_seed_decides_the_order_in_which_streams_finish():
    def record(seed):
        with simulate(seed):
            return recon.solve(problems.coupled("cuda"), executor="streams", max_lag=3, max_iter=8).record.steps

    first = record(0)
    assert first == record(0) != record(1)
    assert {lag for step in first for lag in step.values()} >= {0, 1, 2}


@pytest.mark.parametrize("executor", ["serial", "streams"])
@pytest.mark.parametrize(
    ("build", "geometry", "method"),
    [
        (problems.coupled, "scalar", "fejer"),
        (problems.coupled, "scalar", "haugazeau"),
        (problems.deblurring, "graph", "fejer"),
        (problems.deblurring, "graph", "haugazeau"),
        (problems.batched, "scalar", "fejer"),
        (problems.batched, "graph", "fejer"),
        (problems.denoising, "graph", "fejer"),
        (problems.second_order, "graph", "fejer"),
        (problems.assorted, "scalar", "fejer"),
    ],
)
def test_nothing_strays_or_synchronises_between_checks(device, executor, build, geometry, method):
    options, waits, strays = {"geometry": geometry, "method": method, "tol": 0, "max_iter": 8}, {}, {}

    def note(progress):
        waits[progress.iteration], strays[progress.iteration] = gpu.waits[:], gpu.strays[:]
        gpu.waits.clear()
        gpu.strays.clear()

    with device() as gpu:
        solution = recon.solve(build("cuda"), executor=executor, callback=note, **options)
        found = on_host(solution)
    checks = {progress.iteration for progress in solution.history}
    between = waits.keys() - checks - {1}  # the first iteration uploads the constants
    assert len(between) >= 2 and all(waits[n] for n in checks)
    assert [entry for n in between for entry in waits[n] + strays[n]] == []
    assert gpu.races == []
    torch.testing.assert_close(found, on_host(recon.solve(build(), fuse=False, **options)), rtol=0, atol=1e-10)


@pytest.mark.parametrize("schedule", ["all", "cyclic", "random"])
def test_blocks_and_lags_do_not_synchronise(device, schedule):
    counts = [0]
    with device() as gpu:
        options = {
            "schedule": schedule,
            "max_lag": 2,
            "max_iter": 12,
            "callback": lambda _: counts.append(len(gpu.waits)),
        }
        solution = recon.solve(problems.coupled("cuda"), executor="streams", **options)
    waited = {n for n in range(2, len(counts)) if counts[n] > counts[n - 1]}
    assert waited == {progress.iteration for progress in solution.history} and 0 < len(waited) < 5


@pytest.mark.parametrize(
    ("failure", "message"),
    [(lambda point: 1 / 0, "failed: ZeroDivisionError"), (lambda point: point / 0, "returned NaN")],
)
def test_a_fault_names_its_block_and_leaves_the_streams_in_order(device, failure, message):
    with device() as gpu:
        before = torch.cuda.current_stream()
        with pytest.raises(ResolventError, match=rf"term 0 'data' \(Uneven\) {message}"):
            recon.solve(problems.coupled("cuda", Uneven(0, 3, failure)), executor="streams", max_lag=2)
        assert torch.cuda.current_stream() == before
        gc.collect()
        torch.zeros(3, device="cuda")
    assert gpu.races == []


def test_a_run_on_the_callers_own_stream_and_a_second_with_the_same_executor(device):
    executor = Streams(2)
    with device() as gpu:
        for stream in (torch.cuda.Stream(), torch.cuda.current_stream()):
            with torch.cuda.stream(stream):
                found = on_host(recon.solve(problems.coupled("cuda"), executor=executor, max_iter=4, tol=0))
    assert gpu.races == []
    torch.testing.assert_close(found, on_host(recon.solve(problems.coupled(), max_iter=4, tol=0)), rtol=0, atol=1e-10)


def test_bad_requests_are_clear_errors():
    with pytest.raises(ValueError, match="needs CUDA tensors, but the problem's are on cpu"):
        recon.solve(problems.coupled(), executor="streams")
    with pytest.raises(ValueError, match="32 streams"):
        Streams(33)
    with pytest.raises(ValueError, match="workers must be at least 1"):
        Streams(0)


class Lazy:
    """SquaredL2(2), with a constant that its first call makes on the device."""

    weight = None

    def resolvent(self, x, step):
        if self.weight is None:
            self.weight = torch.full_like(x, 2.0)
        return x / (1 + step * self.weight)


def races(executor, seed):
    """Of a run that stops with jobs under way, and of other code that then uses the same streams."""
    with simulate(seed) as gpu:
        x, shared = recon.Variable(torch.ones(3, device="cuda")), Lazy()
        problem = recon.Problem([recon.Term(shared, x - k) for k in range(3)])
        options = {"geometry": "scalar", "max_lag": 3, "max_iter": 6 + seed}
        duals = recon.solve(problem, executor=executor, **options).duals
        sum(duals)
        del x, shared, problem, duals
        gc.collect(1)
        for stream in gpu.streams:
            with torch.cuda.stream(stream):
                torch.zeros(3, device="cuda")
    return gpu.races


def mutant(old, new, monkeypatch):
    source = inspect.getsource(streams)
    assert source.count(old) == 1
    module = types.ModuleType("mutant")
    monkeypatch.setitem(sys.modules, "mutant", module)
    exec(source.replace(old, new), module.__dict__)
    return module.Streams()


GUARDS = {
    "inputs are ready": ("stream.wait_stream(self._main)  # for the inputs", "pass  #", "still being written"),
    "inputs stay alive": ("self._inputs[launch] = job", "self._inputs[launch] = None", "reuses memory"),
    "constants are ready": ("self._main.wait_stream(stream)  # a first", "pass  #", "still being written"),
    "results are ready": ("self._main.wait_event(ticket.finished)", "pass", "still being written"),
    "results stay alive": ("tensor.record_stream(self._main)", "pass", "reuses memory"),
    "unjoined jobs end": ("self._main.wait_stream(stream)  # for jobs", "pass  #", "reuses memory"),
    "constants stay alive": ("stream.wait_stream(self._main)  # before", "pass  #", "reuses memory"),
}
SEEDS = range(6)


def test_with_every_guard_nothing_races():
    assert [race for seed in SEEDS for race in races(Streams(), seed)] == []


@pytest.mark.parametrize("guard", GUARDS)
def test_removing_a_guard_is_caught(guard, monkeypatch):
    old, new, symptom = GUARDS[guard]
    executor = mutant(old, new, monkeypatch)
    assert any(symptom in race for seed in SEEDS for race in races(executor, seed))


@pytest.mark.parametrize("prior", ["tv", "frame"])
def test_a_task_stays_on_the_device(device, prior):
    image, options = problems.draws()(12, 12), {"prior": prior, "weight": 0.1, "sigma": 0.1, "tol": 1e-2}
    with device() as gpu:
        result = recon.denoise(image.to("cuda"), solver={"executor": "streams"}, **options)
        assert result.image.is_cuda
        found = result.image.cpu()
    assert gpu.races == []
    torch.testing.assert_close(found, recon.denoise(image, **options).image, rtol=0, atol=1e-5)


PSF = np.array([[0.2, 0.5, 0.3]])
TASKS = {
    "denoise": lambda y, **options: recon.denoise(y, **options),
    "colour": lambda y, **options: recon.denoise(np.stack([y, y**2, 1 - y], -1), **options),
    "volume": lambda y, **options: recon.denoise(y.reshape(4, 8, 10), axes="ZYX", **options),
    "batch": lambda y, **options: recon.deblur(np.stack([y, y**2]), PSF, axes="BYX", **options),
    "poisson": lambda y, **options: recon.deblur(abs(y), PSF, noise="poisson", gain=0.01, **options),
    "impulse": lambda y, **options: recon.denoise(y, noise="impulse", **options),
    "deblur": lambda y, **options: recon.deblur(y, PSF, mask=y > 0.25, saturation=0.7, **options),
    "inpaint": lambda y, **options: recon.inpaint(y, np.indices(y.shape).sum(0) % 3 > 0, **options),
    "super_resolve": lambda y, **options: recon.super_resolve(y[:8], 2, **options),
    "frames": lambda y, **options: recon.tasks.deblur_frames([y, y[::-1]], [PSF, PSF.T], **options),
    "varying": lambda y, **options: recon.tasks.deblur_varying(y, [[PSF, PSF[:, ::-1]]], **options),
    "operator": lambda y, **options: recon.tasks.restore(y, Matrix(np.tri(20) / 20), y.shape, **options),
}


@pytest.mark.filterwarnings("ignore::recon.tasks.result.Unconverged")
@pytest.mark.parametrize("task", TASKS)
def test_every_task_runs_on_streams(device, task):
    y, options = noisy(photograph(16, 20), 0.03).astype(np.float64), {"tol": 0.02, "max_iter": 5}
    with device() as gpu:
        found = TASKS[task](y, device="cuda", solver={"executor": "streams"}, **options).image
    assert gpu.races == []
    np.testing.assert_allclose(found, TASKS[task](y, solver={"fuse": False}, **options).image, atol=1e-6)
