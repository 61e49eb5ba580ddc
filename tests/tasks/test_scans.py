"""``restore`` on data as scanners give them, and with operators that are wrong."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from skimage import data, transform

import recon
from recon.estimate.sinogram import dead_readings
from recon.functions import L1, L21, Box, SquaredL2
from recon.operators import Blur, FourierSampling, Gradient, Mask, Matrix, Radon, Wrapped, adjoint_error, find_centre
from recon.tasks.forward.any_operator import measured
from recon.tasks.scanners import mri
from tests.docs.pages import ROOT, run_page
from tests.engine.examples import dense, minimise, picture, rms, total_variation
from tests.engine.executors.simulated_cuda import simulate

pytestmark = pytest.mark.filterwarnings("error:the result leaves", "error:the data put the axis")
PHANTOM = transform.resize(data.shepp_logan_phantom(), (48, 48))
SIZE, TV = (7, 6), {"prior": "tv", "weight": 0.05, "tol": 1e-5}


def normal(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def waves(shape, seed=0):
    return normal(shape, seed) + 1j * normal(shape, seed + 100)


def error(image, truth):
    return np.sqrt(np.mean(abs(np.asarray(image) - truth) ** 2))


def scan(operator, scene=PHANTOM, sigma=0.05):
    clean = operator(torch.tensor(scene)).numpy()
    return np.float32(clean + sigma * normal(clean.shape))


def discs(degrees, detectors, centre, parts=((0, 0, 20, 1), (8, -5, 6, 1), (-9, 4, 4, -1))):
    """The exact line integrals of discs at (across, up)."""
    angle, place = np.deg2rad(degrees)[:, None], np.arange(detectors) - centre
    chords = ((r**2 - (place - x * np.cos(angle) - y * np.sin(angle)) ** 2, value) for x, y, r, value in parts)
    return sum(2 * value * np.sqrt(square.clip(0)) for square, value in chords)


def test_an_axis_anywhere_gives_the_chords_of_a_disc():
    down, across = np.mgrid[:64, :64] - 31.5
    disc = np.clip(14.5 - np.hypot(down + 4, across - 6), 0, 1)
    found = Radon((64, 64), 12, 60, 27.25, (31.5, 31.5))(torch.tensor(disc)).numpy()
    assert error(found, discs(np.arange(12) * 15, 60, 27.25, [(6, 4, 14, 1)])) < 0.25
    assert adjoint_error(Radon((9, 8), 5, 10, 3.7, (4, 3.5)).grown(1, 2), (11, 12)) < 1e-12


@pytest.mark.parametrize(
    ("degrees", "detectors"),
    [(np.arange(0, 180, 6.0), 64), (np.arange(0, 120, 3.0), 64), (np.arange(0, 360, 5.0), 32), (np.arange(180.0), 32)],
)
def test_find_centre(degrees, detectors):
    for centre in detectors / 2 + np.array([-0.5, 2.3]):
        sinogram = discs(degrees, detectors, centre) + 0.3 + 0.1 * normal((len(degrees), detectors))
        assert find_centre(sinogram, degrees) == pytest.approx(centre, abs=0.15)
    with pytest.raises(ValueError, match="views has shape"):
        find_centre(sinogram[1:], degrees)


def test_a_wrong_axis_and_radians_are_named():
    with pytest.warns(UserWarning, match=r"axis at detector 30\.5"):
        recon.restore(scan(Radon((48, 48), 30, 56, 30.5)), Radon((48, 48), 30, 56), (48, 48), max_iter=2)
    with pytest.warns(UserWarning, match="radians"):
        Radon((8, 8), np.linspace(0, 2 * np.pi, 30))
    with warnings.catch_warnings(action="error"):
        Radon((8, 8), [0, 1, 2]), Radon((8, 8), np.linspace(0, 20, 30))


def test_an_object_wider_than_the_detector_gets_no_halo():
    y, narrow, truth = scan(Radon((48, 48), 40, 34)), Radon((34, 34), 40, 34), PHANTOM[7:-7, 7:-7]
    assert error(recon.restore(y, narrow, (34, 34), prior="tv").image, truth) < 0.09
    valid = normal(y.shape) > -1.5
    assert error(recon.restore(y, narrow, (34, 34), prior="tv", mask=valid, max_iter=150).image, truth) < 0.12
    with pytest.warns(UserWarning, match="unexplained.*with no weight given"):
        assert error(recon.restore(y, narrow, (34, 34), prior="tv", weight=0.3, tol=1e-2).image, truth) > 0.3


@pytest.mark.parametrize("offsets", [0.3 * normal(56, 1), 2.0 * np.isin(np.arange(56), (13, 34))])
def test_detector_offsets_leave_no_rings(offsets):
    y = scan(radon := Radon((48, 48), 40, 56))
    plain, ringed = (recon.restore(one, radon, (48, 48), prior="tv") for one in (y, np.float32(y + offsets)))
    kept = recon.restore(np.float32(y + offsets), Wrapped(radon, (48, 48)), (48, 48), prior="tv", sigma=0.3)
    assert error(ringed.image, PHANTOM) < 1.4 * error(plain.image, PHANTOM) < 0.6 * error(kept.image, PHANTOM)


@pytest.mark.parametrize(
    ("function", "adjoint", "message"),
    [
        (BLUR := Blur(np.triu(np.ones((5, 5))) / 15), lambda y: 2 * BLUR.adjoint(y), r"adjoint .* is 2 times"),
        (BLUR, BLUR, "adjoint .* is wrong"),
        (lambda x: BLUR(x).abs(), None, "not linear"),
        (lambda x: BLUR(x).square(), None, "not linear"),
        (lambda x: BLUR(x) + 0.2, BLUR.adjoint, "not linear"),
    ],
)
def test_a_wrong_operator_is_refused(function, adjoint, message):
    with pytest.raises(ValueError, match=message):
        recon.restore(scan(BLUR), Wrapped(function, (48, 48), adjoint), (48, 48))


def test_an_unmatched_back_projector_is_allowed():
    radon, angles = Radon((48, 48), 40, 68), np.arange(40) * 4.5

    def back(y):
        planes = [transform.iradon(one.T, angles, 48, None, circle=False) for one in y.flatten(0, 1).numpy()]
        return torch.tensor(np.array(planes) * 80 / np.pi).to(y).unflatten(0, y.shape[:2])

    result = recon.restore(scan(radon), Wrapped(radon, (48, 48), back), (48, 48), prior="tv", max_iter=25)
    assert error(result.image, PHANTOM) < 0.03


def test_a_mask_and_a_variance_give_cvxpys_minimiser():
    radon, x = Radon(SIZE, 7), cp.Variable(SIZE)
    y = radon(picture(SIZE)).numpy()
    mask, variance = normal(y.shape) > -0.8, np.linspace(0.5, 3, y.shape[1])
    left = cp.multiply((mask / variance**0.5).ravel(), dense(radon, SIZE) @ cp.vec(x, "C") - y.ravel())
    minimise(cp.sum_squares(left) / 2 + 0.05 * total_variation(x))
    result = recon.restore(np.where(mask, y, np.nan), radon, SIZE, mask=mask, variance=variance, **TV)
    assert rms(result.image, x.value) < 1e-4 and result.set_aside.masked == (~mask).sum()
    masks = np.stack([np.ones_like(mask), mask])
    batch = recon.restore(np.stack([y, y]), radon, SIZE, axes="BYX", mask=masks, variance=variance, **TV)
    assert rms(batch.image[1], x.value) < 1e-4 < rms(batch.image[0], x.value)
    for bad, message in (
        ({"variance": 0}, "positive"),
        ({"mask": mask[1:]}, "shape"),
        ({"mask": ~masks[0]}, "no pixel"),
    ):
        with pytest.raises(ValueError, match=message):
            recon.restore(y, radon, SIZE, **bad)


def test_the_noise_of_a_bayer_mosaic():
    scene, mask = data.chelsea()[40:200, 100:260] / 255, np.zeros((160, 160, 3), bool)
    mask[::2, ::2, 0] = mask[1::2, 1::2, 2] = mask[::2, 1::2, 1] = mask[1::2, ::2, 1] = True
    y = np.float32((transform.resize(scene[:80, :80], (160, 160)) + 0.01 * normal(scene.shape)) * mask)
    sampled = recon.restore(y, Mask(np.moveaxis(mask, -1, 0)), (160, 160), max_iter=1)
    assert (sampled.sigma, recon.inpaint(y, mask, max_iter=1).sigma) == pytest.approx((0.01, 0.01), rel=0.3)


def test_what_is_missing_does_not_depend_on_the_order_of_a_sum():
    matrix, found = torch.tensor(dense(Radon((12, 12), [0, 30, 90]), (12, 12))).float(), set()
    for seed in range(6):
        order = torch.randperm(144, generator=torch.Generator().manual_seed(seed))
        shuffled = Wrapped(
            lambda x, o=order: (0.1 * x.flatten(-2)[..., None, o] * matrix[:, o]).cumsum(-1)[..., -1], (12, 12)
        )
        found.add(measured(shuffled, (12, 12), torch.zeros(1, 1, len(matrix))).missing)
    assert found == {1 - int(matrix.any(1).sum()) / 144}


def complex_tv(x):
    steps = [
        cp.vec(part, "C")
        for part in (cp.vstack([cp.diff(x, axis=0), 0 * x[:1]]), cp.hstack([cp.diff(x, axis=1), 0 * x[:, :1]]))
    ]
    return cp.sum(cp.norm(cp.vstack([part(step) for step in steps for part in (cp.real, cp.imag)]), 2, 0))


def test_a_complex_scene_gives_cvxpys_minimiser():
    mask, coils, x = normal(SIZE) > -0.3, waves((2, *SIZE)) / 2, cp.Variable(SIZE, complex=True)

    def kspace(image):
        return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(coils * image, (1, 2)), norm="ortho"), (1, 2))

    matrix = np.stack([kspace(one.reshape(SIZE))[:, mask].ravel() for one in np.eye(42)], 1)
    full = kspace(picture(SIZE).numpy() * np.exp(0.4j * np.arange(6)))
    minimise(cp.sum_squares(matrix @ cp.vec(x, "C") - full[:, mask].ravel()) / 2 + 0.05 * complex_tv(x))
    scanner, flat = FourierSampling(mask, coils), Matrix(matrix) @ Wrapped(lambda z: z.flatten(-2), SIZE)
    for y, operator in ((full, scanner), (torch.tensor(full[:, mask]), scanner), (full[:, mask].ravel(), flat)):
        assert error(recon.restore(y, operator, SIZE, complex=True, **TV).image, x.value) < 2e-4
    u = recon.Variable(torch.zeros(SIZE, dtype=torch.complex128))
    problem = recon.Problem(
        [recon.Term(SquaredL2(), scanner @ u - full[:, mask]), recon.Term(L21(0.05), Gradient() @ u)]
    )
    assert error((solution := recon.solve(problem, tol=1e-5))[u], x.value) < 2e-4
    assert problem.objective(solution) == pytest.approx(problem.objective({u: torch.tensor(x.value)}), rel=1e-3)


def test_a_complex_variable_shrinks_its_modulus():
    z = torch.tensor(waves((4, 5)))
    u = recon.Variable(z, L1(0.7))
    assert (
        error(
            recon.solve(recon.Problem([recon.Term(SquaredL2(), u - z, blocks=4)]))[u],
            (z.sgn() * (z.abs() - 0.7).relu()).numpy(),
        )
        < 1e-5
    )
    with pytest.raises(TypeError, match="for real values"):
        recon.Variable(z, Box(0, 1))


@pytest.mark.parametrize(
    "operator",
    [Blur(normal((5, 5))), Mask(waves(SIZE)), mri(SIZE, 2, 2), Wrapped(torch.fft.fft2, SIZE), Radon(SIZE, 4)],
)
def test_complex_adjoints(operator):
    x = torch.tensor(waves((2, *SIZE)))
    y = torch.tensor(waves((image := operator(x)).shape, 1))
    assert torch.allclose((image * y.conj()).sum(), (x * operator.T(y).conj()).sum())
    assert torch.allclose(operator(1j * x), 1j * image) and adjoint_error(operator, x.shape) < 1e-10


@pytest.mark.parametrize("prior", ["auto", "wavelet", "tv_aniso"])
def test_no_prior_depends_on_a_global_phase(prior):
    scanner, scene = mri((24, 24), 2, 4), PHANTOM[::2, ::2] * np.exp(0.2j * np.arange(24))
    y = np.complex64((clean := scanner(torch.tensor(scene)).numpy()) + 0.01 * waves(clean.shape))
    options = {"complex": True, "prior": prior, "sigma": 0.01, "data_range": 1}
    first, second = (recon.restore(turn * y, scanner, (24, 24), **options).image for turn in (1, 0.6 + 0.8j))
    assert error(first, scene) < 0.06 and error(second, (0.6 + 0.8j) * first) < 2e-3


def test_a_phase_that_was_not_allowed_for_is_named_and_a_device_changes_nothing():
    scanner, scene = mri((24, 24), 1.5, 6), PHANTOM[::2, ::2] * np.exp(0.2j * np.arange(24))
    y = torch.tensor(np.complex64((clean := scanner(torch.tensor(scene)).numpy()) + 0.003 * waves(clean.shape)))
    with pytest.warns(UserWarning, match="unexplained.*complex=True"):
        recon.restore(y, scanner, (24, 24), prior="tv", sigma=0.003, tol=1e-2)
    options = {"complex": True, "max_iter": 3, "mask": normal(y.shape) > -1}
    with simulate():
        there = recon.restore(y, scanner, (24, 24), device="cuda", **options).image
    assert error(there, recon.restore(y, scanner, (24, 24), **options).image.numpy()) < 1e-4


def test_a_mask_of_columns_is_refused():
    with pytest.raises(ValueError, match=r"np.broadcast_to\(mask, \(7, 6\)\)"):
        recon.restore(waves((7, 3)), 2 * FourierSampling([1, 0, 1, 0, 1, 0]), SIZE)


def test_the_page_on_scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(ROOT / "docs" / "guides" / "scans.md", lambda words: [*words, "output.format=npy"])
    scene, scanner = data.shepp_logan_phantom()[::8, ::8], FourierSampling(np.load("mask.npy"), np.load("maps.npy"))
    brain = recon.restore(np.load("kspace.npy"), scanner, (50, 50), complex=True).image
    assert error(np.load("mri/restored/recon/kspace.npy"), brain) < 2e-3
    tooth = {name: np.load(f"ct/restored/{name}/sinogram.npy") for name in ("recon", "skimage_fbp")}
    assert 2 * error(tooth["recon"], scene) < error(tooth["skimage_fbp"], scene) < 0.12


@pytest.mark.parametrize("value", [0, 200])
def test_dead_readings_are_set_aside(value):
    scene, rng = transform.resize(data.shepp_logan_phantom(), (64, 64)), np.random.default_rng(0)
    radon = Radon(scene.shape, 60)
    y = radon(torch.from_numpy(scene)).numpy() + 0.1 * rng.standard_normal((60, radon.detectors))
    dead = (rng.random(y.shape) < 0.004) & (y > 2)
    found, masked = (recon.restore(np.where(dead, value, y), radon, scene.shape, mask=m) for m in (None, ~dead))
    assert found.set_aside.masked == dead.sum() > 5 and recon.restore(y, radon, scene.shape).set_aside.masked == 0
    np.testing.assert_allclose(found.image, masked.image, atol=1e-6)


@pytest.mark.parametrize("place", [(32, 32), (20, 41), (50, 30)])
def test_a_wire_is_no_dead_reading(place):
    scene = transform.resize(data.shepp_logan_phantom(), (64, 64))
    scene[place] = 60
    assert dead_readings(Radon(scene.shape, 60)(torch.from_numpy(scene))) is None


@pytest.mark.parametrize("side", [24, 33, 64])
def test_the_corners_of_a_full_square_are_no_dead_readings(side):
    scene = torch.from_numpy(transform.resize(data.camera(), (side, side)))
    assert dead_readings(Radon(scene.shape, side)(scene)) is None


def test_an_empty_sinogram_is_an_empty_scene():
    radon = Radon((32, 32), 30)
    assert not recon.restore(np.zeros((30, radon.detectors)), radon, (32, 32)).image.any()


@pytest.mark.parametrize("is_complex", [False, True])
def test_there_is_nothing_where_no_coil_sees(is_complex):
    inside = np.hypot(*(np.indices((32, 32)) - 16)) < 12
    whole = mri((32, 32), 2, 4)
    operator = FourierSampling(whole.mask, whole.coils * torch.from_numpy(inside))
    y = operator(torch.from_numpy(0.8 * inside)).numpy()
    y = y + 0.01 * np.random.default_rng(0).standard_normal(y.shape)
    for image in recon.restore(np.stack([y, y]), operator, (32, 32), axes="BYX", complex=is_complex).image:
        assert not image[~inside].any() and abs(image[inside] - 0.8).mean() < 0.02
