"""Dense matrices and CVXPY expressions, written from the definitions and sharing no code with recon."""

import cvxpy as cp
import numpy as np
import pywt
from scipy import fft, sparse


def matrix(function, shape):
    return np.stack([np.ravel(function(unit.reshape(shape))) for unit in np.eye(np.prod(shape))], 1)


def difference(shape, axis, step=1.0):
    """Forward differences, zero at the far border."""
    return sparse.csr_array(matrix(lambda x: np.diff(x, axis=axis, append=x.take([-1], axis)) / step, shape))


def lengths(parts):
    return cp.norm(cp.vstack(parts), 2, axis=0)


def gradients(channels, shape, spacing=None):
    steps = spacing or (1.0,) * len(shape)
    return [difference(shape, axis, step) @ x for x in channels for axis, step in enumerate(steps)]


def tv(x, shape, spacing=None):
    return cp.sum(lengths(gradients([x], shape, spacing)))


def tgv(channels, shape, ratio):
    row, column = np.indices(shape).reshape(2, -1)
    down, across = difference(shape, 0), difference(shape, 1)
    above, left = row < shape[0] - 1, column < shape[1] - 1
    first, second = [], []
    for x in channels:
        p, q = cp.Variable(row.size), cp.Variable(row.size)
        first += [cp.multiply(above, down @ x - p), cp.multiply(left, across @ x - q)]
        second += [
            cp.multiply(above & (row > 0), down.T @ p),
            cp.multiply(left & (column > 0), across.T @ q),
            cp.multiply(above & left, across @ p + down @ q) / np.sqrt(2),
        ]
    return cp.sum(lengths(first)) + ratio * cp.sum(lengths(second))


def details(x, family, levels):
    return np.concatenate([np.ravel(level) for level in pywt.wavedec2(x, family, "periodization", levels)[1:]])


def frame_filter(guide):
    """Φᵀ diag(g) Φ, with the patches of the mirrored image taken one by one."""
    patch = (4, 8, 8)[-guide.ndim :]
    index = np.pad(np.arange(guide.size).reshape(guide.shape), [(n - 1, n - 1) for n in patch], "symmetric")
    inside = np.pad(np.ones(guide.shape, bool), [(n - 1, n - 1) for n in patch])
    basis, total = matrix(lambda x: fft.dctn(x, norm="ortho"), patch), np.zeros((guide.size,) * 2)
    windows = (np.lib.stride_tricks.sliding_window_view(a, patch).reshape(-1, len(basis)) for a in (index, inside))
    for pixels, kept in zip(*windows, strict=True):
        power = (basis @ guide.ravel()[pixels]) ** 4
        gain = np.r_[1, (power / (1 + power))[1:]]
        np.add.at(total, np.ix_(pixels[kept], pixels), (basis.T[kept] * gain) @ basis)
    return total / len(basis)


def minimise(objective, x, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return x.value
