import pytest
import torch
from torch.testing import assert_close

from operators import Blur
from recon.functions import LeastSquares, LinearMonotone
from tests.operators.catalogue import ODD, noise


@pytest.mark.parametrize("step", [0.7, torch.tensor([[0.1], [9.0]], dtype=torch.float64)])
@pytest.mark.parametrize("damping", [0, 0.5])
def test_monotone_resolvent_inverts_identity_plus_step_times_the_matrix(step, damping):
    root, x = noise(4, 4), noise(2, 4, seed=1)
    matrix = root - root.T + damping * root @ root.T
    point = LinearMonotone(matrix).resolvent(x, step)
    assert_close(point + step * point @ matrix.T, x)


def test_every_approximation_of_least_squares_lies_on_the_graph_and_the_last_is_the_resolvent():
    blur, data, x = Blur(ODD, "reflect"), noise(5, 6), noise(5, 6, seed=1)
    pairs = list(LeastSquares(blur, data, 0.4).approximations(x, 2.0, torch.zeros_like(x)))
    assert len(pairs) > 3
    for point, gradient in pairs:
        assert_close(gradient, 0.4 * blur.adjoint(blur(point) - data))
    assert_close(pairs[-1][0] + 2.0 * pairs[-1][1], x)
