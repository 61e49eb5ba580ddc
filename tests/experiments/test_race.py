"""The race's references against CVXPY, and its harness on tiny problems. Only scikit-image need be installed."""

import json
import os
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import pywt
from scipy import ndimage, signal, sparse

from experiments.race import __main__ as command
from experiments.race import cases, report, timing, trace, tuning
from experiments.race.cache import Cache
from experiments.race.cases import ACCURACY, Case, Race, rms
from experiments.race.entry import Algorithm
from experiments.race.ours import prepare
from experiments.race.peers import PEERS
from experiments.race.reference import minimiser

RNG = np.random.default_rng(0)
Y = (np.kron(RNG.uniform(0, 1.1, (2, 4)), np.ones((4, 4))) + 0.1 * RNG.random((8, 16))).astype(np.float32)
PSF = np.array([[1, 2, 0, 1], [0, 9, 3, 0], [1, 0, 2, 1]]) / 20
CASES = {
    "denoise": Case(Y, "YX", 0.1),
    "batch": Case(Y.reshape(2, 8, 8), "BYX", 0.05),
    "deblur": Case(Y, "YX", 0.01, PSF),
    "unknown": Case(Y, "YX", 0.01, PSF, unknown=True),
    "wavelet": Case(Y, "YX", 0.01, PSF, wavelet=0.01, box=True),
    "poisson": Case(Y, "YX", 0.02, PSF, box=True, poisson=True),
    "volume": Case(Y.reshape(4, 4, 8), "ZYX", 0.01, PSF.reshape(2, 3, 2)),
}
pytestmark = pytest.mark.filterwarnings("ignore:Level value")


def by_cvxpy(case):
    size = int(np.prod(case.shape))
    x = cp.Variable(size)

    def through(function):
        return sparse.csr_array(np.stack([function(e.reshape(case.shape)).ravel() for e in np.eye(size)], 1)) @ x

    def blur(image):
        if case.unknown:
            return signal.convolve(image, case.psf, "valid", "direct")
        return image if case.psf is None else ndimage.convolve(image, case.psf, mode="wrap")

    def details(image):
        coarse, *levels = pywt.wavedec2(image, "db4", "periodization", 3)
        return pywt.coeffs_to_array([0 * coarse, *levels])[0]

    slopes = [through(lambda u, a=axis: np.diff(u, axis=a, append=u.take([-1], a))) for axis in case.space]
    model, y = through(blur), case.y.ravel().astype(np.float64)
    cost = cp.sum(cp.kl_div(y, model)) if case.poisson else cp.sum_squares(model - y) / 2
    cost += case.tv * cp.sum(cp.norm(cp.vstack(slopes), 2, axis=0))
    cost += case.wavelet * cp.norm1(through(details)) if case.wavelet else 0
    cp.Problem(cp.Minimize(cost), [x >= 0, x <= 1] if case.box else []).solve(cp.CLARABEL)
    return x.value.reshape(case.shape)[case.frame]


@pytest.mark.parametrize("name", CASES)
def test_reference_is_far_nearer_the_minimiser_than_the_finish_line(name):
    assert rms(minimiser(CASES[name]).image, by_cvxpy(CASES[name])) < ACCURACY / 20


@pytest.mark.parametrize("name", cases.RACES)
def test_samples_are_float32_and_the_same_every_time(name):
    first, second = (cases.RACES[name].make(cases.shake_kernel(), True) for _ in range(2))
    assert first.y.dtype == np.float32 and first.y.ndim == len(first.axes)
    assert first.digest() == second.digest() != replace(first, tv=2 * first.tv).digest()


def contraction(case, steps, device):
    """A solver whose error after n iterations is rate^n, with the best rate, 1/2, at a step of 8."""
    rate = 1 - 0.5 / (1 + np.log(steps["tau"] / 8) ** 2)

    def run(iterations, watch):
        for count in range(1, iterations + 1) if watch else ():
            watch(np.full_like(case.y, rate**count))
        return np.full_like(case.y, rate**iterations)

    return run


def test_search_finds_the_best_step_and_the_fewest_iterations():
    case, zero = CASES["denoise"], np.zeros_like(Y)
    found = tuning.search(Algorithm("contraction", contraction, {}), case, zero, {"tau": 0.5}, (2, 2**0.5))
    assert (found["steps"]["tau"], found["iterations"]) == (pytest.approx(8), 10)
    for guess in (1, 10, 50):
        assert trace.bisect(contraction(case, {"tau": 8}, "cpu"), case, zero, guess).iterations[-1] == 10


def test_a_peer_stopped_by_the_cap_gives_only_a_lower_bound():
    case, zero = CASES["denoise"], np.zeros_like(Y)
    run = contraction(case, {"tau": 8}, "cpu")
    assert not trace.bisect(run, case, zero, 50, cap=0).arrived
    stopped = trace.follow(run, case, zero, 100, cap=0)
    ours = timing.Runner("recon", "denoise", "cpu", {}, 5, 9e-4, trace.Trace(), [1.0, 2.0, 9.0])
    slow = timing.Runner("scico", "ADMM", "cpu", {}, 1, stopped.errors[-1], stopped, [20.0])
    text = report.markdown([report.Outcome("denoise", 4, {}, [ours, slow])], {})
    assert "| 2 s | not there after 20 s | over 10.0× |" in text
    assert report.Outcome("denoise", 4, {}, [replace(ours, error=2e-3), slow]).lead() is None


def test_cache_computes_once(tmp_path):
    assert Cache(tmp_path).record("a", lambda: {"n": 1}) == Cache(tmp_path).record("a", lambda: {"n": 2}) == {"n": 1}


def test_command_races_and_reports(tmp_path, monkeypatch, capsys):
    for name in ("denoise", "unknown"):
        monkeypatch.setitem(cases.RACES, name, Race(name, lambda psf, small, name=name: CASES[name]))
    arguments = ["races=denoise,unknown", "peers=skimage", "rounds=1", "cold=false"]
    assert command.main([*arguments, f"out={tmp_path}", f"cache={tmp_path / 'cache'}"]) == 0
    denoise, unknown = json.loads((tmp_path / "results.json").read_text())["races"]
    ours, peer = denoise["runners"]
    assert ours["error"] <= ACCURACY and peer["error"] <= ACCURACY < peer["trace"]["errors"][-2]
    assert peer["trace"]["iterations"][-2] == peer["iterations"] - 1
    call, best = prepare(CASES["denoise"], "cpu"), minimiser(CASES["denoise"]).image
    errors = [rms(call(max_iter=ours["hindsight"][0] - fewer)[0], best) for fewer in (0, 1)]
    assert errors[0] <= ACCURACY < errors[1]
    assert denoise["lead"] == peer["seconds"] / ours["seconds"]
    assert [runner["name"] for runner in unknown["runners"]] == ["recon"]
    assert (tmp_path / "results.md").read_text(encoding="utf-8") in capsys.readouterr().out
    assert (tmp_path / "denoise.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif(not os.path.exists("/proc/self/clear_refs"), reason="peak memory needs Linux")
def test_cold_process_sees_the_memory_that_a_peer_needs():
    from experiments.race import cold

    case = Case(np.tile(Y, (128, 64)), "YX", 0.1)
    _, peak = cold.measure(case, "skimage", "denoise_tv_chambolle", {}, "cpu")
    assert 6 < peak / case.y.nbytes < 14  # it holds two fields, three images and some temporaries


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("races=sprint", "unknown race 'sprint'"),
        ("peers=matlab", "unknown peer 'matlab'"),
        ("peers=scico", "not installed: scico"),
        ("device=tpu", "unknown device"),
        ("rounds=many", "rounds must be of type int"),
        ("cap=0", "must be positive"),
        ("kernel=missing.txt", "missing.txt"),
        ("fast", "key=value"),
    ],
)
def test_bad_arguments_are_named(argument, cause, capsys, monkeypatch):
    monkeypatch.setitem(PEERS, "scico", replace(PEERS["scico"], distribution="not-installed"))
    assert command.main([argument]) == 2
    assert cause in capsys.readouterr().err
