"""The image step: a picture of flat areas and sharp edges that the kernel blurs into the data.

    minimise over u:  ‖k ∗ u − y‖² + weight · (the number of pixels where ∇u ≠ 0)

The count is not convex. As in Xu, Zheng and Jia's method, it is split off: the slopes g are those of ∇u above a
threshold, u minimises the convex ‖k ∗ u − y‖² + β‖∇u − g‖², and β grows as the threshold falls.

The strokes of print are too close together for edges alone. As in Pan, Hu, Su and Yang's method, the pixels that differ
from the paper are then counted too.
"""

from torch import Tensor

from recon.engine import solve
from recon.functions import SquaredL2
from recon.operators import Blur, Gradient
from recon.problem import Problem, Term, Variable

GRADIENT = Gradient(2, "periodic")
_GROWTH, _LARGEST_BETA = 3.0, 8.0  # of β
_INK, _EDGES_OF_PRINT = 3.0, 0.4  # the price of ink beside that of an edge, and the share of the weight for both


def steeper_than(slopes: Tensor, threshold: float) -> Tensor:
    """The slopes, with zero in place of the shallow ones."""
    down, across = slopes.unbind(-1)
    return slopes * (down.square().addcmul_(across, across) > threshold**2)[..., None]


def fitted(blur: Blur, start: Tensor, pull: Tensor, beta: float, ridge: float = 0.0) -> Tensor:
    """The minimiser of ½‖k ∗ u‖² + ½·β·‖∇u‖² + ½·ridge·‖u‖² − ⟨pull, u⟩. The engine's first iteration is exact."""
    u = Variable(start, linear=pull)
    terms = [Term(SquaredL2(), blur @ u), Term(SquaredL2(beta), GRADIENT @ u)]
    if ridge:
        terms.append(Term(SquaredL2(ridge), u))
    solution = solve(Problem(terms), max_iter=1, tol=0, scale=1.0, fuse=False)
    if solution.status == "interrupted":
        raise KeyboardInterrupt
    return solution[u]


def sharp_edged(blur: Blur, data: Tensor, weight: float, paper: float | None = None) -> Tensor:
    """``data`` is (region, Y, X), and periodic. With the value of the ``paper`` it is taken for print."""
    if paper is not None:
        weight *= _EDGES_OF_PRINT
    image, from_data, beta = data, blur.adjoint(data), 2 * weight
    while beta < _LARGEST_BETA:
        threshold, ridge = (weight / beta) ** 0.5, 0.0
        pull = GRADIENT.adjoint(steeper_than(GRADIENT(image), threshold)).mul_(beta).add_(from_data)
        if paper is not None:
            ridge = _INK * beta
            pull += ridge * image.where(image < paper - threshold, paper)
        image = fitted(blur, image, pull, beta, ridge)
        beta *= _GROWTH
    return image
