import math

import numpy as np
import pytest
import torch

from operators import Identity
from recon.functions import L1, L21, Box, Huber, KullbackLeibler, LeastSquares, LinearMonotone, Restricted, SquaredL2

ONES = torch.ones(4, 3)


@pytest.mark.parametrize("make", [L1, L21, SquaredL2, lambda w: Huber(w, 1), lambda w: KullbackLeibler(1, w)])
@pytest.mark.parametrize(
    ("weight", "cause"),
    [
        (-1, "must not be negative"),
        ([1, -2], "as low as -2"),
        (math.nan, "NaN"),
        (torch.tensor([1, math.nan]), "NaN"),
        (math.inf, "infinite"),
        ([], "empty"),
        (np.ones(5), "does not fit"),
        (np.ones((2, 4, 1)), "does not fit"),
    ],
)
def test_bad_weight_is_named(make, weight, cause):
    with pytest.raises(ValueError, match=f"weight.*{cause}"):
        make(weight).resolvent(ONES, 1.0)


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda: Box(1, 0), "box is empty"),
        (lambda: Box([0, 2], 1), "box is empty"),
        (lambda: Box(math.inf), "box is empty"),
        (lambda: Box(math.nan), "lower bound has NaN"),
        (lambda: Box([0, 0], [1, 1, 1]), "bounds have shapes"),
        (lambda: Huber(1, 0), "delta must be positive"),
        (lambda: L21(dim=2).resolvent(ONES, 1.0), "groups along axes"),
        (lambda: L21(ONES).resolvent(ONES, 1.0), "does not fit"),
        (lambda: KullbackLeibler([1, -1]), "counts must not be negative"),
        (lambda: KullbackLeibler(1, background=math.inf), "background has infinite"),
        (lambda: KullbackLeibler(np.ones(2)).resolvent(ONES, 1.0), "counts.*does not fit"),
        (lambda: Restricted(L1(), np.ones(2)).resolvent(ONES, 1.0), "mask.*does not fit"),
        (lambda: Restricted(L1(), [1, math.nan]), "mask has NaN"),
        (lambda: LeastSquares(Identity(), [math.nan]), "data has NaN"),
        (lambda: LeastSquares(Identity(), ONES, -1), "must not be negative"),
        (lambda: LeastSquares(Identity(), ONES[0]).resolvent(ONES, 1.0), "but the data has"),
        (lambda: LinearMonotone(ONES), "square"),
        (lambda: LinearMonotone([[1, 3], [0, 1]]), "not monotone"),
        (lambda: LinearMonotone(np.eye(2)).resolvent(ONES, 1.0), "length 2"),
    ],
)
def test_bad_value_is_named(act, cause):
    with pytest.raises(ValueError, match=cause):
        act()


@pytest.mark.parametrize("weight", ["heavy", None, 1j, np.ones(2, complex)])
def test_weight_of_the_wrong_type_is_named(weight):
    with pytest.raises(TypeError, match="weight of L1 must be a real number"):
        L1(weight)


def test_only_norms_can_be_restricted():
    with pytest.raises(TypeError, match="can be restricted"):
        Restricted(Box(0, 1), ONES)


def test_mask_may_be_a_list():
    assert Restricted(L1(), [True, False]).resolvent(torch.tensor([3.0, 3.0]), 1.0).tolist() == [2, 3]
