"""Implicit gradients against central differences and closed forms."""

import numpy as np
import pytest
import torch

import recon
from recon.functions import L1, L21, Box, Huber, KullbackLeibler, LeastSquares, LinearMonotone, SquaredL2
from recon.operators import Blur, Gradient, Matrix, Radon, Wavelet, Wrapped
from tests.engine.examples import picture
from tests.engine.executors.simulated_cuda import simulate
from tests.operators.catalogue import noise

PSF = torch.tensor([[0.05, 0.1, 0.0], [0.1, 0.6, 0.05], [0.0, 0.05, 0.05]], dtype=torch.float64)
PRIORS = {
    "tv": lambda u, w: recon.Term(L21(w[..., None]), Gradient(2, "periodic") @ u),
    "huber": lambda u, w: recon.Term(Huber(w[..., None], 0.05), Gradient() @ u),
    "wavelet": lambda u, w: recon.Term(L1(w), Wavelet("db2", levels=1) @ u),
}


def check(function, *values, step=1e-5):
    """Within 1 %, along one random direction for each of ``values``."""
    leaves = [torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_() for value in values]
    found = function(*leaves)
    weights = noise(*found.shape, seed=7)
    for j, gradient in enumerate(torch.autograd.grad((weights * found).sum(), leaves)):
        direction = noise(*gradient.shape, seed=j) if gradient.ndim else 1.0
        with torch.no_grad():
            ends = [
                function(*(x + t * direction if i == j else x for i, x in enumerate(leaves))) for t in (step, -step)
            ]
        expected = float((weights * (ends[0] - ends[1])).sum() / (2 * step))
        assert abs(expected) > 1e-4 and float((gradient * direction).sum()) == pytest.approx(expected, rel=0.01), j


def solved(terms, batched=False, **options):
    return recon.solve(recon.Problem(terms, batched), **{"tol": 1e-9, "differentiable": True, "fuse": False, **options})


@pytest.mark.parametrize("prior", PRIORS)
def test_data_weights_psf_and_bounds_of_a_batch(prior):
    def restore(y, weight, psf, upper):
        u = recon.Variable(y, Box(0.3, upper))
        terms = [recon.Term(SquaredL2(), Blur(psf) @ u - y), PRIORS[prior](u, weight)]
        return solved(terms, batched=True, tol=1e-8)[u]

    y = torch.stack([picture((6, 6), seed=seed) for seed in range(2)])
    check(restore, y, 0.01 + 0.002 * noise(2, 6, 6), PSF, 0.75, step=1e-4)


@pytest.mark.parametrize("options", [{}, {"geometry": "scalar"}])
def test_the_parameter_of_a_bare_function(options):
    y, radon = 0.2 * Radon((16, 16), 14)(picture((16, 16))), Radon((16, 16), 14)

    def restore(gains):
        u = recon.Variable(y.new_zeros(16, 16), Box(0.25, None))
        fit = recon.Term(SquaredL2(), Wrapped(lambda x: gains * radon(x), (16, 16)) @ u - y)
        return solved([fit, recon.Term(Huber(0.05, 0.1), Gradient() @ u)], tol=1e-7, **options)[u]

    check(restore, torch.full((14, 1), 0.2), step=1e-4)


class Elastic:
    """A penalty of the user's own."""

    def __init__(self, cut):
        self.cut = cut

    def resolvent(self, x, step):
        return x.sign() * (x.abs() - step * self.cut).relu() / (1 + step)


def test_duals_linear_parts_and_a_monotone_operator_that_is_not_symmetric():
    def values(matrix, tilt, cut, shift):
        u, w = recon.Variable(noise(3), Elastic(cut), tilt), recon.Variable(noise(3), SquaredL2())
        skew = recon.Term(LinearMonotone(matrix - matrix.T + torch.eye(3)), Matrix(matrix) @ (u - shift) + w)
        found = solved([skew])
        return torch.cat([found[u], found[w], found[skew]])

    check(values, noise(3, 3), 2 * noise(3, seed=1), 0.1, noise(3, seed=2))


def test_counts_and_an_inner_solver():
    def restore(counts, matrix, data):
        u = recon.Variable(counts, LeastSquares(Matrix(matrix), data))
        return solved([recon.Term(KullbackLeibler(counts), u)])[u]

    check(restore, [1.0, 2.0, 3.0], noise(2, 3), noise(2))


def denoised(y, weight=0.05, penalty=None, **options):
    u = recon.Variable(y)
    terms = [recon.Term(SquaredL2(), u - y), recon.Term(penalty or Huber(weight, 0.1), Gradient() @ u)]
    return solved(terms, **{"tol": 1e-5, **options})[u]


def test_what_is_kept_for_the_backward_pass_does_not_grow_with_the_iterations():
    kept = {}
    for count in (3, 60):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x, sizes=sizes: sizes.append(x.numel()) or x, lambda x: x):
            denoised(picture(), torch.tensor(0.05, requires_grad=True), tol=0, max_iter=count)
        kept[count] = sum(sizes)
    assert kept[3] == kept[60] > 0


def test_every_path_gives_one_gradient():
    def gradients(factor=1.0, **options):
        y, weight = picture().float().requires_grad_(), torch.tensor(0.05, requires_grad=True)
        found = torch.autograd.grad(factor * denoised(y, weight, **options).square().sum(), (y, weight))
        return [part / factor for part in found]

    for other in (gradients(fuse=True), gradients(factor=1e-30), gradients(schedule="cyclic", executor="threads")):
        torch.testing.assert_close(other, gradients(), rtol=1e-3, atol=1e-3)


def test_the_adjoint_problem_is_solved_on_the_device():
    """Autograd's engine needs a real driver, so the node is called by hand. It gives the gradient by the data."""
    y = picture().requires_grad_()
    (expected,) = torch.autograd.grad(denoised(y), y, noise(12, 11))
    with simulate() as gpu:
        node = denoised(picture().to("cuda").requires_grad_()).grad_fn
        with torch.no_grad():
            found = node.apply(noise(12, 11).to("cuda"), None, None)[1].cpu()
    assert not gpu.races
    torch.testing.assert_close(found, expected)


def test_it_is_off_by_default_and_without_grad_mode():
    y = picture().requires_grad_()
    assert denoised(y).requires_grad and not denoised(y, differentiable=False).requires_grad
    with torch.no_grad():
        assert not denoised(y).requires_grad


class InNumpy:
    def __init__(self, detach):
        self.detach = detach

    def resolvent(self, x, step):
        return torch.from_numpy((x.detach() if self.detach else x).numpy() / (1 + step))


class Hiding(Elastic):
    def resolvent(self, x, step):
        return x / (1 + step * self.cut.item())


def parameter(value):
    return torch.tensor(value, requires_grad=True)


def through(operator):
    u = recon.Variable(picture())
    return solved([recon.Term(SquaredL2(), operator @ u - picture())], max_iter=2)


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: denoised(y, penalty=InNumpy(True)), r"cannot follow the resolvent of term 1 \(InNumpy\)"),
        (lambda y: denoised(y, penalty=InNumpy(False)), "cannot follow the resolvent"),
        (lambda y: denoised(y, penalty=Hiding(parameter(0.1))), "holds a tensor that requires gradients"),
        (lambda y: denoised(y, penalty=Huber(0.1, parameter(0.1))), "takes delta as a constant"),
        (lambda y: denoised(y, method="haugazeau"), "needs method='fejer'"),
        (lambda y: (np.nan * denoised(y)).sum().backward(), "NaN"),
        (lambda y: through(Wrapped(torch.detach, y.shape, torch.detach) @ Blur(y[:2, :2], "zero")), "holds a tensor"),
    ],
)
def test_what_cannot_be_differentiated_is_an_error(call, message):
    with pytest.raises(ValueError, match=message):
        call(picture().requires_grad_())


def test_a_solution_that_is_not_unique_gives_a_warning():
    u, y = recon.Variable(torch.zeros(2)), parameter([1.0])
    found = solved([recon.Term(SquaredL2(), Matrix(torch.ones(1, 2)) @ u - y)], tol=1e-4, max_iter=200)
    with pytest.warns(RuntimeWarning, match="may not be unique"):
        found[u][0].backward()
