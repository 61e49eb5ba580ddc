"""The image step: a picture of flat areas and sharp edges that the kernel blurs into the data.

    minimise over u:  ‖k ∗ u − y‖² + weight · (the number of pixels where ∇u ≠ 0)

The count is not convex. As in Xu, Zheng and Jia's method, it is split off: the slopes g are those of ∇u above a
threshold, u minimises the convex ‖k ∗ u − y‖² + β‖∇u − g‖², and β grows as the threshold falls.
"""

from torch import Tensor

from recon.engine import solve
from recon.functions import SquaredL2
from recon.operators import Blur, Gradient
from recon.problem import Problem, Term, Variable

GRADIENT = Gradient(2, "periodic")
_GROWTH, _LARGEST_BETA = 3.0, 8.0  # of β


def steeper_than(slopes: Tensor, threshold: float) -> Tensor:
    """The slopes, with zero in place of the shallow ones."""
    down, across = slopes.unbind(-1)
    return slopes * (down.square().addcmul_(across, across) > threshold**2)[..., None]


def fitted(blur: Blur, start: Tensor, pull: Tensor, beta: float) -> Tensor:
    """The minimiser of ½‖k ∗ u‖² + ½·β·‖∇u‖² − ⟨pull, u⟩. The engine's first iteration is exact."""
    u = Variable(start, linear=pull)
    problem = Problem([Term(SquaredL2(), blur @ u), Term(SquaredL2(beta), GRADIENT @ u)])
    solution = solve(problem, max_iter=1, tol=0, scale=1.0, fuse=False)
    if solution.status == "interrupted":
        raise KeyboardInterrupt
    return solution[u]


def sharp_edged(blur: Blur, data: Tensor, weight: float) -> Tensor:
    """``data`` is (region, Y, X), and periodic."""
    image, pull, beta = data, blur.adjoint(data), 2 * weight
    while beta < _LARGEST_BETA:
        slopes = steeper_than(GRADIENT(image), (weight / beta) ** 0.5)
        image = fitted(blur, image, GRADIENT.adjoint(slopes).mul_(beta).add_(pull), beta)
        beta *= _GROWTH
    return image
