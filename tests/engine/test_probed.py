"""The probed geometry: against the literal (3.46), CVXPY, and its count of passes."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import scipy.fft
import torch
from skimage import data, transform

import recon
from recon.engine import Record
from recon.engine.geometry.bases import Transform
from recon.engine.geometry.probed import Probed
from recon.engine.geometry.probing import spectra
from recon.engine.primitives.batch import Batch
from recon.engine.primitives.block import make_blocks
from recon.functions import L1, L21, Box, SquaredL2
from recon.operators import Blur, Crop, FourierSampling, Gradient, Mask, Matrix, Radon, Wrapped
from tests.engine import literal
from tests.engine.examples import dense, iterates, minimise, picture, rms, total_variation
from tests.engine.executors.simulated_cuda import simulate
from tests.operators.catalogue import noise

SIZE = (17, 16)
OPERATORS = {
    "radon": 0.25 * Radon(SIZE, 12),
    "coils": FourierSampling(noise(*SIZE) > -0.3, torch.view_as_complex(1 + 0.1 * noise(2, *SIZE, 2))),
}


def problem_of(operator, y, weight=0.05, penalty=None, size=SIZE, batched=False):
    u = recon.Variable(y.new_zeros(size), penalty)
    return recon.Problem([recon.Term(SquaredL2(), operator @ u - y), recon.Term(L21(weight), Gradient() @ u)], batched)


def measured(name, seed=0):
    return OPERATORS[name](picture(SIZE, seed=seed))


def bounded(name="radon", device="cpu"):
    return problem_of(OPERATORS[name], measured(name).to(device), penalty=Box(0.3, 0.8))


@cache
def minimiser(name):
    x = cp.Variable(SIZE)
    residual = dense(OPERATORS[name], SIZE) @ cp.vec(x, "C") - measured(name).numpy().ravel()
    minimise(cp.sum_squares(residual) / 2 + 0.05 * total_variation(x), [x >= 0.3, x <= 0.8])
    return x.value


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("radon", {}),
        ("coils", {}),
        ("radon", {"executor": "threads"}),
        ("coils", {"schedule": "greedy"}),
        ("radon", {"schedule": Record(literal.random_script(range(4), 150, 3, 2, seed=0))}),
    ],
)
def test_the_answer_is_cvxpys(name, options):
    solution = recon.solve(bounded(name), tol=2e-4, **options)
    assert (solution.geometry, solution.status) == ("probed", "converged")
    assert rms(solution.primal[0], minimiser(name)) < 2e-4 * 0.5
    assert solution.gap < 1e-2 and len(solution.duals) == 2


def metric_of(problem, rho):
    """The dense M. What follows holds for any that is positive definite, so it may come from the engine."""
    geometry = Probed(problem, make_blocks(problem), Batch(problem))
    geometry.weigh(np.c_[rho])
    inverse = dense(lambda x: geometry.precondition([x])[0], SIZE)
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-12)
    assert np.linalg.eigvalsh(inverse)[0] > 0
    return np.linalg.inv(inverse)


def pieces(name):
    L = [dense(OPERATORS[name], SIZE), dense(Gradient(), SIZE), np.eye(np.prod(SIZE))]
    B = [lambda x, s: x / (1 + s), lambda x, s: literal.shrink(x, 0.05 * s, 2), lambda x, s: x.clip(0.3, 0.8)]
    return L, B, [measured(name).numpy().ravel(), 0, 0], [np.zeros(len(matrix)) for matrix in L]


@pytest.mark.parametrize(("name", "method"), [("radon", "fejer"), ("coils", "fejer"), ("radon", "haugazeau")])
def test_scripted_blocks_and_lags_are_the_literal_algorithm(name, method):
    """In the coordinates R x, with M = R R, the variable's part of the metric is the Euclidean one."""
    problem, rho, (L, B, r, v0) = bounded(name), [0.4, 0.9, 0.2], pieces(name)
    values, vectors = np.linalg.eigh(metric_of(problem, rho))
    back, size = vectors / np.sqrt(values) @ vectors.T, len(values)  # R⁻¹
    metric = np.diag(np.concatenate([np.ones(size), *(v + 1 / weight for v, weight in zip(v0, rho, strict=True))]))
    script = literal.random_script(range(4), 10, max_idle=3, max_lag=2, seed=1)
    steps = lambda i, n: 0.5 + 0.1 * (n % 3), lambda k, n: 0.7 / rho[k], lambda n: 0.9
    parts = [lambda x, s: x], B, [[matrix @ back] for matrix in L], [0], r, [np.zeros(size)], v0
    expected = literal.run(*parts, script, *steps, method == "haugazeau", metric=metric)
    expected[:, :size] = expected[:, :size] @ back

    options = {"balance": dict(enumerate(rho, 1)), "primal_step": lambda n: steps[0](0, n), "relaxation": 0.9}
    _, seen = iterates(problem, 10, geometry="probed", method=method, schedule=Record(script), **options)
    np.testing.assert_allclose(seen, expected, atol=1e-8)


@pytest.mark.parametrize("fuse", [True, False])
@pytest.mark.parametrize("shrunk", [1, 30])
def test_the_ordered_iteration_projects_on_the_half_space_of_its_graph_points(monkeypatch, shrunk, fuse):
    """The printed τ and θ of (3.46), with every product computed anew. A metric that is far too small cuts γ."""
    weigh = Probed.weigh

    def weigh_wrongly(self, weights):
        weigh(self, weights)
        self.filters = [shrunk * part for part in self.filters]

    monkeypatch.setattr(Probed, "weigh", weigh_wrongly)
    problem, rho, (L, B, r, v) = bounded(), [0.4, 0.9, 0.2], pieces("radon")
    M, x, expected, steps = metric_of(problem, rho), np.zeros(L[0].shape[1]), [], []
    for _ in range(12):
        b = [r[k] + B[k](L[k] @ x + v[k] / rho[k] - r[k], 1 / rho[k]) for k in range(3)]
        b_star = [v[k] + rho[k] * (L[k] @ x - b[k]) for k in range(3)]
        t_star = np.linalg.solve(M, sum(L[k].T @ b_star[k] for k in range(3)))
        steps.append(min(1, 2 * t_star @ M @ t_star / sum(rho[k] * np.sum((L[k] @ t_star) ** 2) for k in range(3))))
        t = [rho[k] * (b[k] - L[k] @ (x - steps[-1] * t_star)) for k in range(3)]
        tau = t_star @ M @ t_star + sum(t[k] @ t[k] / rho[k] for k in range(3))
        theta = 1.5 / tau * (x @ M @ t_star + sum(t[k] @ v[k] / rho[k] - b[k] @ b_star[k] for k in range(3)))
        x, v = x - theta * t_star, [v[k] - theta * t[k] for k in range(3)]
        expected.append(np.concatenate([x, *v]))
    assert shrunk == 1 or max(steps) < 1
    solution, seen = iterates(problem, 12, geometry="probed", balance=dict(enumerate(rho, 1)), fuse=fuse)
    assert solution.fused == fuse
    np.testing.assert_allclose(seen, expected, atol=1e-8)


@cache
def tomography():
    operator = Radon((64, 64), 60)
    y = operator(torch.tensor(transform.resize(data.shepp_logan_phantom(), (64, 64))))
    y = y + 0.3 * noise(*y.shape)
    return operator, y, recon.solve(problem_of(operator, y, 1.0, size=(64, 64)), tol=1e-4, geometry="scalar").primal[0]


@pytest.mark.parametrize("bare", [False, True])
def test_tomography_takes_few_passes(monkeypatch, bare):
    """The whole call is counted, with its probes and its own stopping rule."""
    (operator, y, reference), calls, product = tomography(), [], Radon._product
    monkeypatch.setattr(Radon, "_product", lambda *given: calls.append(1) or product(*given))
    problem = problem_of(Wrapped(operator, (64, 64)) if bare else operator, y.float(), 1.0, size=(64, 64))
    solution = recon.solve(problem, tol=1e-3)
    assert rms(solution.primal[0], reference) < 1e-3 and len(calls) / 2 <= 80


@pytest.mark.parametrize("c", [1e-6, 1e6])
@pytest.mark.parametrize("name", OPERATORS)
def test_the_scale_of_an_operator_changes_nothing(name, c):
    y = measured(name).float()
    plain = recon.solve(problem_of(OPERATORS[name], y), tol=1e-3)
    scaled = recon.solve(problem_of(c * OPERATORS[name], c * y, 0.05 * c * c), tol=1e-3)
    assert scaled.iterations == plain.iterations and rms(scaled.primal[0], plain.primal[0]) < 1e-5


def test_each_problem_of_a_batch_runs_as_it_would_alone():
    y = torch.stack([measured("radon"), 5 * measured("radon", 1)])
    together = recon.solve(problem_of(OPERATORS["radon"], y, size=(2, *SIZE), batched=True), tol=1e-3)
    for row, found in zip(y, together.primal[0], strict=True):
        torch.testing.assert_close(found, recon.solve(problem_of(OPERATORS["radon"], row), tol=1e-3).primal[0])


def test_two_variables_with_penalties_and_a_linear_part():
    y, tilt = measured("radon"), 0.01 * noise(*SIZE)
    u, w = recon.Variable(y.new_zeros(SIZE), linear=tilt), recon.Variable(y.new_zeros(SIZE), L1(0.1))
    A, B = OPERATORS["radon"], 0.25 * Radon(SIZE, np.arange(12) * 15 + 60)
    terms = [recon.Term(SquaredL2(), A @ u + B @ w - y), recon.Term(SquaredL2(0.5), Gradient() @ u)]
    solution = recon.solve(recon.Problem(terms), tol=1e-4, scale=1.0)
    a, b = cp.Variable(u.start.numel()), cp.Variable(u.start.numel())
    objective = cp.sum_squares(dense(A, SIZE) @ a + dense(B, SIZE) @ b - y.numpy().ravel()) / 2 + 0.1 * cp.norm1(b)
    minimise(objective + cp.sum_squares(dense(Gradient(), SIZE) @ a) / 4 - tilt.numpy().ravel() @ a)
    assert solution.geometry == "probed" and rms(solution.primal, [a.value, b.value]) < 1e-4
    assert (solution[w] == 0).any() and solution[w].any()


@pytest.mark.parametrize(("boundary", "basis"), [("reflect", "cosine"), ("periodic", "fourier")])
def test_probing_finds_the_basis_and_the_spectrum_of_a_bare_function(boundary, basis):
    psf = np.outer([1, 6, 1], [1, 6, 1]) / 64 if basis == "cosine" else np.eye(3) * [1, 2, 1] / 4
    blur, like = Blur(psf, boundary), torch.zeros(40, 48, dtype=torch.float64)
    batch = Batch(recon.Problem([recon.Term(L1(), recon.Variable(like))]))
    found, (spectrum,) = spectra([[Wrapped(blur, like.shape)]], like, batch)
    assert found.basis == basis
    torch.testing.assert_close(spectrum.values, blur.gram(like.shape, basis, like), rtol=0, atol=0.03)


@pytest.mark.parametrize("lengths", [(5, 6, 7), (3, 2, 400)])
def test_a_cosine_filter_is_scipys(lengths):
    x, spectrum, axes = noise(2, *lengths), noise(*lengths, seed=1), (-3, -2, -1)
    expected = scipy.fft.idctn(scipy.fft.dctn(x.numpy(), axes=axes) * spectrum.numpy(), axes=axes)
    np.testing.assert_allclose(Transform("cosine", axes, lengths).filter(x, spectrum), expected, atol=1e-12)


def patchwork():
    u, blur = recon.Variable(picture(SIZE)), Blur(np.ones((3, 3)) / 9)
    fits = [
        recon.Term(SquaredL2(), Crop(SIZE, (slice(None), slice(j, j + 2))) @ blur @ u - 0.5) for j in range(0, 16, 2)
    ]
    return recon.Problem([*fits, recon.Term(L21(0.01), Gradient() @ u)])


def unstructured(operator):
    return recon.Problem([recon.Term(SquaredL2(), operator @ recon.Variable(noise(300), L1(0.1)) - 1.0)])


@pytest.mark.parametrize(
    ("make", "options", "geometry"),
    [
        (bounded, {"schedule": "cyclic"}, "probed"),
        (bounded, {"balance": 1.0}, "scalar"),
        (bounded, {"dual_step": 1.0}, "scalar"),
        (patchwork, {}, "probed"),
        (patchwork, {"geometry": "graph"}, "graph"),
        (lambda: unstructured(Matrix(noise(100, 300))), {}, "scalar"),
        (lambda: unstructured(Mask(noise(300, seed=1))), {}, "scalar"),
    ],
)
def test_when_it_is_chosen(make, options, geometry):
    assert recon.solve(make(), max_iter=1, fuse=False, **options).geometry == geometry


@pytest.mark.parametrize(
    ("make", "first", "options"),
    [
        (bounded, "auto", {}),
        (bounded, "auto", {"schedule": "cyclic"}),
        (bounded, "scalar", {}),
        (patchwork, "graph", {}),
    ],
)
def test_a_checkpoint_resumes_in_its_own_geometry(tmp_path, make, first, options):
    options = options | {"tol": 0, "fuse": first == "auto"}
    whole = recon.solve(make(), max_iter=25, geometry=first, **options)
    recon.solve(make(), max_iter=10, geometry=first, checkpoint=tmp_path / "run", **options)
    resumed = recon.solve(make(), max_iter=25, resume=tmp_path / "run", **options)
    assert resumed.geometry == whole.geometry and torch.equal(resumed.primal[0], whole.primal[0])


@pytest.mark.parametrize(("name", "options"), [("radon", {}), ("coils", {"schedule": "cyclic"})])
def test_on_streams_without_a_race(name, options):
    options = options | {"tol": 0, "max_iter": 8}
    with simulate() as gpu:
        found = recon.solve(bounded(name, "cuda"), executor="streams", **options).primal[0].cpu()
    assert not gpu.races
    torch.testing.assert_close(found, recon.solve(bounded(name), **options).primal[0])


def test_a_broken_operator_or_a_subspace_is_named():
    with pytest.raises(ValueError, match="Wrapped returns NaN"):
        recon.solve(problem_of(Wrapped(lambda x: x * np.inf, SIZE), picture(SIZE)))
    with pytest.raises(ValueError, match="adjoint of Wrapped returns shape"):
        recon.solve(problem_of(Wrapped(lambda x: x, SIZE, lambda y: y[1:]), picture(SIZE)))
    with pytest.raises(ValueError, match="takes no subspace"):
        recon.solve(bounded(), geometry="probed", subspace="linear")
