"""Small problems for any device. Their constants stay on the CPU, so a run has to convert and cache them."""

import torch

from recon import Problem, Term, Variable
from recon.functions import L1, L21, Box, Huber, KullbackLeibler, LinearMonotone, Restricted, SquaredL2
from recon.operators import Blur, Crop, Gradient, Mask, Matrix, UndecimatedWavelet, Wavelet


def draws(seed=0):
    generator = torch.Generator().manual_seed(seed)
    return lambda *shape: torch.rand(shape, generator=generator, dtype=torch.float64)


def coupled(device="cpu", penalty=None):
    """Two variables, z*, r, and a penalty that two terms share. ``penalty`` stands in for the first term's."""
    draw = draws()
    a, b, c = (Matrix(draw(*shape) - 0.5) for shape in [(5, 4), (5, 3), (5, 3)])
    x = Variable(draw(4).to(device), Box(-0.5, 0.5), linear=draw(4))
    w = Variable(draw(3).to(device), SquaredL2(0.5))
    shared = L1(0.1 * draw(5))
    return Problem(
        [
            Term(penalty or SquaredL2(2.0), a @ x + b @ w - draw(5), name="data"),
            Term(shared, a @ x),
            Term(shared, c @ w - draw(5)),
            Term(SquaredL2(), x),
        ]
    )


def coupled_by_cvxpy():
    import cvxpy as cp

    problem = coupled()
    x, w = unknowns = cp.Variable(4), cp.Variable(3)

    def argument(term):
        parts = [
            torch.stack([term.operators[variable](e) for e in torch.eye(unknown.size).double()], 1).numpy() @ unknown
            for variable, unknown in zip(problem.variables, unknowns, strict=True)
            if variable in term.operators
        ]
        return sum(parts) - (0 if term.offset is None else term.offset.numpy())

    data, first, second, _ = map(argument, problem.terms)
    objective = cp.sum_squares(data) + cp.sum_squares(x) / 2 + cp.sum_squares(w) / 4
    objective += problem.terms[1].penalty.weight.numpy() @ (cp.abs(first) + cp.abs(second))
    objective -= problem.variables[0].linear.numpy() @ x
    cp.Problem(cp.Minimize(objective), [cp.abs(x) <= 0.5]).solve(cp.CLARABEL)
    return [torch.from_numpy(unknown.value) for unknown in unknowns]


def deblurring(device="cpu", batch=()):
    """It suits the graph geometry, with a window and a mask moved into penalties."""
    draw = draws()
    u = Variable(draw(*batch, 12, 12).to(device), Box(0, 1))
    terms = [
        Term(SquaredL2(), Blur(draw(5, 5) / 12, "valid") @ u - draw(*batch, 8, 8)),
        Term(L21(0.05), Gradient() @ u),
    ]
    return Problem(terms, batched=bool(batch))


def batched(device="cpu"):
    return deblurring(device, (2,))


def denoising(device="cpu"):
    """The cosine transform, and a duality gap."""
    image = draws()(8, 8).to(device)
    u = Variable(image)
    return Problem([Term(SquaredL2(), u - image), Term(L21(0.1), Gradient() @ u)])


def second_order(device="cpu"):
    """Several variables in the graph geometry."""
    image = draws()(8, 8).to(device)
    u, w = Variable(image), Variable(image.new_zeros(8, 8, 2))
    slope = Gradient(boundary="periodic")
    return Problem([Term(SquaredL2(), u - image), Term(L21(0.1), slope @ u - w), Term(Huber(0.2, 0.1), w)])


def assorted(device="cpu"):
    """The operators and functions that the other problems leave out."""
    draw = draws()
    u, skew = Variable(draw(8, 8).to(device)), draw(8, 8)
    terms = [
        Term(KullbackLeibler(draw(8, 8), background=0.1), Blur(draw(3, 3), "reflect") @ u),
        Term(Restricted(L1(0.1), draw(8, 8) > 0.5), Blur(draw(5, 5), "zero") @ u),
        Term(L1(0.1), Wavelet("haar", levels=1) @ u),
        Term(Huber(0.1, 0.1, None), UndecimatedWavelet("haar", levels=1) @ u),
        Term(Box(-draw(4, 8), draw(4, 8)), Crop((8, 8), (slice(0, 8, 2), slice(None))) @ u),
        Term(LinearMonotone(skew - skew.T), Mask(draw(8, 8)) @ u),
    ]
    return Problem(terms)
