"""Each convex model against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import fft, ndimage, signal

import recon
from recon import priors
from recon.functions import SquaredL2
from recon.functions.frame import AdaptiveFrame
from recon.operators import Gradient, Wrapped
from tests.tasks import dense
from tests.tasks.pictures import asymmetric, colour_photograph, noisy, photograph, rms

SHAPE = (8, 8)
CLEAN = photograph(32)[::4, ::4]
Y = noisy(CLEAN, 0.05)
PSF = asymmetric(3, 4)
TIGHT = {"tol": 1e-4}
WEIGHT = 0.03


def agrees(result, expected):
    assert result.converged
    assert rms(result.image, np.reshape(expected, result.image.shape)) < 2e-4


def data_term(x, y):
    return cp.sum_squares(x - np.ravel(y)) / 2


def valid(psf, scene):
    return dense.matrix(lambda x: signal.convolve(x, psf, "valid"), scene)


def shifted_details(x):
    shifts = [(i, j) for i in range(4) for j in range(4)]
    return np.concatenate([dense.details(np.roll(x, shift, (0, 1)), "haar", 2) for shift in shifts]) / len(shifts)


def penalty(name, channels, scale):
    slopes = dense.gradients(channels, SHAPE)
    if name in ("wavelet", "undecimated"):
        transform = dense.matrix(
            shifted_details if name == "undecimated" else lambda x: dense.details(x, "db2", 1), SHAPE
        )
        mixed = fft.dct(np.eye(len(channels)), norm="ortho", axis=0) @ cp.vstack(channels)
        return cp.sum(cp.abs(mixed @ transform.T))
    return {
        "tv": lambda: sum(dense.tv(x, SHAPE) for x in channels),
        "tv_aniso": lambda: cp.sum(cp.abs(cp.vstack(slopes))),
        "tv_color": lambda: cp.sum(dense.lengths(slopes)),
        "huber": lambda: cp.sum(cp.huber(dense.lengths(slopes), 0.1 * scale)) / (0.2 * scale),
        "tgv": lambda: dense.tgv(channels, SHAPE, 2.0),
    }[name]()


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("name", ["tv", "tv_aniso", "tv_color", "huber", "tgv", "wavelet", "undecimated"])
def test_priors(name, colour):
    y = noisy(colour_photograph(32)[::4, ::4], 0.05) if colour else Y
    x = cp.Variable((64, 3 if colour else 1))
    objective = cp.sum_squares(x - y.reshape(x.shape)) / 2
    objective += WEIGHT * penalty(name, [x[:, c] for c in range(x.shape[1])], np.ptp(y))
    prior = {"huber": priors.Huber(0.1), "wavelet": priors.Wavelet("db2", 1)}.get(name, name)
    agrees(recon.denoise(y, prior=prior, weight=WEIGHT, **TIGHT), dense.minimise(objective, x))


def test_sum_of_priors_with_bounds():
    x, blur = cp.Variable(64), dense.matrix(lambda x: ndimage.convolve(x, PSF, mode="wrap"), SHAPE)
    objective = data_term(blur @ x, Y) + 0.01 * dense.tv(x, SHAPE) + 0.004 * penalty("wavelet", [x], 1)
    prior = priors.TV() + priors.Wavelet("db2", 1)
    result = recon.deblur(Y, PSF, boundary="periodic", prior=prior, weight=[0.01, 0.004], bounds=(0.2, 0.6), **TIGHT)
    agrees(result, dense.minimise(objective, x, [x >= 0.2, x <= 0.6]))
    assert (result.image.min(), result.image.max()) == pytest.approx((0.2, 0.6), abs=1e-4)
    assert (result.prior, result.weight) == ("tv+wavelet", (0.01, 0.004))


def test_volume_with_spacing():
    y, spacing = noisy(np.stack([CLEAN[:5, :6]] * 4), 0.05), (1.5, 0.5, 0.25)
    x = cp.Variable(y.size)
    expected = dense.minimise(data_term(x, y) + 0.01 * dense.tv(x, y.shape, spacing), x)
    agrees(recon.denoise(y, axes="ZYX", spacing=spacing, prior="tv", weight=0.01, **TIGHT), expected)


@pytest.mark.parametrize("prior", ["tv", "tgv"])
@pytest.mark.parametrize(("boundary", "mode"), [("periodic", "wrap"), ("reflect", "reflect")])
def test_known_boundaries(boundary, mode, prior):
    x, blur = cp.Variable(64), dense.matrix(lambda x: ndimage.convolve(x, PSF, mode=mode), SHAPE)
    expected = dense.minimise(data_term(blur @ x, Y) + WEIGHT * penalty(prior, [x], 1), x)
    agrees(recon.deblur(Y, PSF, boundary=boundary, prior=prior, weight=WEIGHT, **TIGHT), expected)


def scene_solution(data_term, scene=(10, 11), shown=np.s_[1:9, 1:9], weight=WEIGHT, positive=False):
    x = cp.Variable(np.prod(scene))
    found = dense.minimise(data_term(x) + weight * dense.tv(x, scene), x, [x >= 0] if positive else [])
    return found.reshape(scene)[shown]


def test_unknown_boundary():
    expected = scene_solution(lambda x: data_term(valid(PSF, (10, 11)) @ x, Y))
    agrees(recon.deblur(Y, PSF, prior="tv", weight=WEIGHT, **TIGHT), expected)


def test_frames_with_psfs_of_different_sizes():
    small, other = asymmetric(2, 3, seed=2), noisy(CLEAN, 0.05, seed=3)
    padded = np.pad(small, ((0, 1), (1, 0)))  # its centre (1, 1) moves to that of a 3×4 PSF, (1, 2)
    expected = scene_solution(
        lambda x: data_term(valid(PSF, (10, 11)) @ x, Y) + data_term(valid(padded, (10, 11)) @ x, other)
    )
    agrees(recon.deblur_frames([Y, other], [PSF, small], prior="tv", weight=WEIGHT, **TIGHT), expected)


def test_varying_blur():
    psfs = np.array([[asymmetric(3, 4, seed=3 * i + j) for j in range(3)] for i in range(2)])
    rows, columns = np.repeat([0, 1], 4), np.repeat([0, 1, 2], [2, 3, 3])
    blur = np.stack([valid(psfs[i, j], (10, 11))[n] for n, (i, j) in enumerate((i, j) for i in rows for j in columns)])
    expected = scene_solution(lambda x: data_term(blur @ x, Y))
    agrees(recon.deblur_varying(Y, psfs, prior="tv", weight=WEIGHT, **TIGHT), expected)
    by_blocks = recon.deblur_varying(Y, psfs, prior="tv", weight=WEIGHT, solver={"geometry": "scalar"})
    assert rms(by_blocks.image, expected) < 1e-3


def test_super_resolution():
    y = Y[:4, :4]
    sample = dense.matrix(lambda x: signal.convolve(x, PSF, "valid").reshape(4, 2, 4, 2).mean((1, 3)), (10, 11))
    expected = scene_solution(lambda x: data_term(sample @ x, y), weight=0.005)
    agrees(recon.super_resolve(y, 2, PSF, prior="tv", weight=0.005, **TIGHT), expected)


def test_inpainting_ignores_what_is_missing():
    mask = np.random.default_rng(0).random(SHAPE) < 0.6
    expected = scene_solution(lambda x: data_term(x[mask.ravel()], Y[mask]), SHAPE, ...)
    agrees(recon.inpaint(np.where(mask, Y, np.nan), mask, prior="tv", weight=WEIGHT, **TIGHT), expected)


@pytest.mark.parametrize("background", [0.0, 0.1])
@pytest.mark.parametrize("blurred", [False, True])
def test_poisson(blurred, background):
    y = np.random.default_rng(0).poisson(10 * (CLEAN + background)) / 10
    assert (y == 0).any()
    options = {"noise": "poisson", "background": background, "prior": "tv", "weight": 0.1, **TIGHT}
    blur, scene, shown = (valid(PSF, (10, 11)), (10, 11), np.s_[1:9, 1:9]) if blurred else (np.eye(64), SHAPE, ...)
    expected = scene_solution(lambda x: cp.sum(cp.kl_div(y.ravel(), blur @ x + background)), scene, shown, 0.1, True)
    result = recon.deblur(y, PSF, **options) if blurred else recon.denoise(y, **options)
    agrees(result, expected)
    assert result.image.min() >= 0


def test_impulse():
    """The minimiser need not be unique, so the objectives are compared."""
    y, x = np.where(np.random.default_rng(0).random(SHAPE) < 0.2, 1.0, CLEAN), cp.Variable(64)
    objective = cp.norm1(x - y.ravel()) + 0.6 * dense.tv(x, SHAPE)
    dense.minimise(objective, x)
    least = objective.value
    x.value = recon.denoise(y, noise="impulse", prior="tv", weight=0.6, tol=1e-5).image.ravel()
    assert objective.value == pytest.approx(least, rel=1e-4)


def test_frame_prior_is_its_quadratic_form():
    pilot = recon.denoise(Y, prior="tv", weight=WEIGHT).image
    smoother = dense.frame_filter(pilot / 0.05)

    class Fixed(priors.Prior):
        def terms(self, u, weight, setting):
            return [recon.Term(AdaptiveFrame(torch.tensor(pilot / 0.05)[None, None], step=1 / weight), u)]

    x, blur = cp.Variable(64), dense.matrix(lambda x: ndimage.convolve(x, PSF, mode="wrap"), SHAPE)
    values, vectors = np.linalg.eigh(smoother)
    root = np.sqrt(np.maximum(1 / values - 1, 0))[:, None] * vectors.T
    expected = dense.minimise(data_term(blur @ x, Y) + 0.2 * cp.sum_squares(root @ x) / 2, x)
    agrees(recon.deblur(Y, PSF, boundary="periodic", prior=Fixed(), weight=0.2, data_range=1, **TIGHT), expected)


def test_own_prior():
    class Smooth(priors.Prior):
        def terms(self, u, weight, setting):
            return [recon.Term(SquaredL2(weight), Gradient(setting.ndim) @ u)]

    x = cp.Variable(64)
    expected = dense.minimise(data_term(x, Y) + 0.25 * cp.sum_squares(cp.vstack(dense.gradients([x], SHAPE))), x)
    agrees(recon.denoise(Y, prior=Smooth(), weight=0.5, data_range=1, **TIGHT), expected)


def test_own_denoiser_sees_the_units_of_the_data():
    """Shrinking towards 100 is the resolvent of (c/2)‖x − 100‖², with c = 1 when denoising."""
    levels = []

    def halfway(image, sigma):
        levels.append(sigma)
        return (image + 100) / 2

    result = recon.denoise(255 * Y, prior=priors.Denoiser(halfway), sigma=12.0, **TIGHT)
    assert rms(result.image, (255 * Y + 100) / 2) < 0.05
    assert levels == pytest.approx([12.0] * len(levels))


def test_own_denoiser_when_deblurring():
    smoother = dense.matrix(lambda x: ndimage.convolve(x, np.outer([1, 6, 1], [1, 6, 1]) / 64, mode="wrap"), SHAPE)
    levels = []

    def smooth(image, sigma):
        levels.append(sigma)
        return (smoother @ image.numpy().ravel()).reshape(image.shape)

    result = recon.deblur(Y, PSF, boundary="periodic", prior=priors.Denoiser(smooth), weight=0.05, **TIGHT)
    blur, step = dense.matrix(lambda x: ndimage.convolve(x, PSF, mode="wrap"), SHAPE), (levels[0] / 0.05) ** 2
    agrees(result, np.linalg.solve(blur.T @ blur + (np.linalg.inv(smoother) - np.eye(64)) / step, blur.T @ Y.ravel()))


def test_own_operator():
    expected = scene_solution(lambda x: data_term(3 * x[np.arange(64).reshape(SHAPE)[::-1].ravel()], Y), SHAPE, ...)
    operator = Wrapped(lambda x: 3 * x.flip(-2), SHAPE)
    agrees(recon.tasks.restore(Y, operator, SHAPE, prior="tv", weight=WEIGHT, **TIGHT), expected)


def test_reference_picks_the_nearest_solution():
    """With no prior, any filling of the gaps is a solution."""
    mask, reference = np.indices(SHAPE).sum(0) % 2 == 0, np.full(SHAPE, 0.25)
    result = recon.inpaint(Y, mask, weight=0, reference=reference, solver={"method": "haugazeau"}, max_iter=300)
    assert rms(result.image, np.where(mask, Y, reference)) < 5e-3


@pytest.mark.parametrize("solver", [{"schedule": "cyclic"}, {"schedule": "greedy"}, {"executor": "threads"}])
def test_frames_are_blocks_for_any_schedule(solver):
    arguments = [Y, Y.T], [PSF, PSF.T]
    options = {"prior": "tv", "weight": WEIGHT, "boundary": "periodic"}
    result = recon.deblur_frames(*arguments, **options, solver=solver)
    assert result.converged
    assert rms(result.image, recon.deblur_frames(*arguments, **options, **TIGHT).image) < 1e-3


def test_many_regions_are_one_family_with_the_same_minimiser():
    psfs = np.random.default_rng(0).random((4, 2, 3, 2)) + 2 * np.eye(3, 2)
    psfs /= psfs.sum((2, 3), keepdims=True)
    options, seen = {"prior": "tv", "weight": WEIGHT, "tol": 1e-3}, []
    apart = recon.deblur_varying(Y, psfs, solver={"geometry": "graph"}, **options)
    solver = {"schedule": recon.engine.Cyclic(terms=3)}
    found = recon.deblur_varying(Y, psfs, solver=solver, callback=lambda p: seen.append(p), **options)
    assert len(seen[-1].iterate()) == 3 and seen[3].epochs == 2  # the scene and two duals, in nine blocks
    assert found.converged and np.sqrt(np.mean((found.image - apart.image) ** 2)) < 2e-3 * np.ptp(Y)
