"""What every operator in the catalogue must do, checked on random inputs and against its dense matrix."""

import copy
import math

import pytest
import torch
from scipy import fft
from torch.testing import assert_close

import operators
from operators import LinearMap, SymmetrizedGradient, adjoint_error
from tests.operators.catalogue import CATALOGUE, noise

BASES = ("fourier", "cosine")
TIGHT = {"rtol": 1e-10, "atol": 1e-10}


@pytest.fixture(params=CATALOGUE)
def line(request):
    return CATALOGUE[request.param]


@pytest.fixture
def small(line):
    return line[0], line[1][0]


def dense(function, shape):
    """The matrix of a function that takes a batch, which another test here shows to be sound."""
    count = math.prod(shape)
    return function(torch.eye(count, dtype=torch.float64).view(count, *shape)).reshape(count, -1).T


def space(operator, shape):
    """The spatial axes of an input; a field has its components after them."""
    end = len(shape) - isinstance(operator, SymmetrizedGradient)
    return tuple(range(max(end - (operator.ndim or 2), 0), end))


def test_every_public_operator_is_in_the_catalogue():
    public = {getattr(operators, name) for name in operators.__all__}
    classes = {kind for kind in public if isinstance(kind, type) and kind is not LinearMap}
    assert classes <= {type(operator) for operator, _ in CATALOGUE.values()}


def test_adjoint_is_exact_at_every_size(line):
    operator, shapes = line
    for shape in shapes:
        x = noise(*shape, seed=10)
        image = operator(x)
        y = noise(*image.shape, seed=11)
        back = operator.adjoint(y)
        assert back.shape == x.shape
        assert operator.output_shape(shape, x) == image.shape
        assert abs((image * y).sum() - (x * back).sum()) <= 1e-10 * max(image.norm(), back.norm())


def test_map_is_its_matrix_and_adjoint_the_transpose(small):
    operator, shape = small
    matrix, x = dense(operator, shape), noise(*shape)
    image = operator(x)
    assert_close(image.flatten(), matrix @ x.flatten(), **TIGHT)
    assert_close(dense(operator.adjoint, image.shape), matrix.T, **TIGHT)
    assert_close(operator.T(image), operator.adjoint(image))
    assert adjoint_error(operator, shape) < 1e-10


def test_batch_and_channel_axes_are_independent(small):
    operator, shape = small
    x = noise(2, 3, *shape)
    y = noise(*operator(x).shape, seed=1)
    for function, batch in ((operator, x), (operator.adjoint, y)):
        alone = torch.stack([function(item) for item in batch.flatten(0, 1)])
        assert_close(function(batch).flatten(0, 1), alone, **TIGHT)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.bfloat16, 0.1)])
def test_dtype_is_kept(small, dtype, tolerance):
    operator, shape = small
    x = noise(*shape)
    for function, wide in ((operator, x), (operator.adjoint, operator(x))):
        narrow, exact = function(wide.to(dtype)), function(wide)
        assert narrow.dtype == dtype
        assert (narrow - exact).norm() <= tolerance * exact.norm()


def test_device_is_kept(small):
    operator, shape = small
    assert operator.adjoint(operator(noise(*shape).to("meta"))).is_meta


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_adjoints_are_exact_in_float32_on_cuda():
    for name, (operator, shapes) in CATALOGUE.items():
        assert adjoint_error(operator, shapes[-1], dtype=torch.float32, device="cuda") < 1e-5, name


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_results_repeat_bit_for_bit_on_cuda():
    for name, (operator, shapes) in CATALOGUE.items():
        x = noise(8, *shapes[-1]).float().cuda()
        first, *others = (operator.adjoint(operator(x)) for _ in range(20))
        assert all(torch.equal(first, other) for other in others), name


def test_strided_inputs_work_and_are_left_alone(small):
    operator, shape = small
    x = noise(2, *shape)
    for function, tensor in ((operator, x), (operator.adjoint, operator(x).clone())):
        backwards = tuple(reversed(range(tensor.ndim)))
        strided = tensor.permute(backwards).clone(memory_format=torch.contiguous_format).permute(backwards)
        before = tensor.clone()
        assert_close(function(strided), function(tensor), **TIGHT)
        assert torch.equal(tensor, before) and torch.equal(strided, before)


def test_autograd_gives_the_other_direction(small):
    operator, shape = small
    x = noise(*shape).requires_grad_()
    y = noise(*operator(x).shape, seed=1).requires_grad_()
    assert_close(torch.autograd.grad(operator(x), x, y)[0], operator.adjoint(y), **TIGHT)
    assert_close(torch.autograd.grad(operator.adjoint(y), y, x)[0], operator(x), **TIGHT)


def test_inference_mode_does_not_spoil_later_gradients(small):
    operator, shape = copy.deepcopy(small[0]), small[1]
    x = noise(*shape, dtype=torch.float32)
    with torch.inference_mode():
        normal = operator.adjoint(operator(x.clone()))
    energy = operator(x.requires_grad_()).square().sum() / 2
    assert_close(torch.autograd.grad(energy, x)[0], normal.clone(), rtol=1e-4, atol=1e-4 * float(normal.abs().max()))


def test_only_float_tensors_are_taken(small):
    operator, shape = small
    for x in (torch.ones(shape, dtype=torch.uint8), noise(*shape).numpy()):
        with pytest.raises(TypeError, match="acts on floating-point tensors"):
            operator(x)


def test_a_complex_tensor_gets_the_complex_map(small):
    operator, shape = small
    x = torch.complex(noise(*shape), noise(*shape, seed=1))
    y = torch.complex(noise(*(image := operator(x)).shape, seed=2), noise(*image.shape, seed=3))
    assert torch.allclose(operator(1j * x), 1j * image)
    assert torch.allclose((image * y.conj()).sum(), (x * operator.T(y).conj()).sum())


def check_gram(operator, shape, basis, gram):
    """The basis, from SciPy, diagonalises the dense L*L, and ``gram`` is the diagonal."""
    matrix, axes = dense(operator, shape), space(operator, shape)
    x, gram = noise(*shape).numpy(), torch.as_tensor(gram, dtype=torch.float64).numpy()
    if basis == "fourier":
        claimed = fft.irfftn(gram * fft.rfftn(x, axes=axes), [shape[axis] for axis in axes], axes)
    else:
        claimed = fft.idctn(gram * fft.dctn(x, axes=axes), axes=axes)
    assert_close(torch.from_numpy(claimed).flatten(), matrix.T @ matrix @ torch.from_numpy(x).flatten(), **TIGHT)


def test_claims_of_structure_are_true(line):
    operator, shapes = line
    like = noise(1)
    for shape in (shape for shape in shapes if math.prod(shape) < 100):
        matrix = dense(operator, shape)
        if (bound := operator.frame_bound(shape)) is not None:
            assert_close(matrix.T @ matrix, bound * torch.eye(math.prod(shape), dtype=torch.float64), **TIGHT)
        for basis in BASES:
            if (gram := operator.gram(shape, basis, like)) is not None:
                check_gram(operator, shape, basis, gram)
        x = noise(*shape)
        for axis in space(operator, shape) if operator.shift_invariant else ():
            image, moved = operator(x), operator(x.roll(1, axis))
            assert any(torch.allclose(image.roll(1, other), moved) for other in range(image.ndim))


@pytest.mark.parametrize("basis", BASES)
def test_form_is_the_same_map_whatever_the_padding_holds(small, basis):
    operator, shape = small
    for extra in (0, 3):
        padded = tuple(length + extra * (axis in space(operator, shape)) for axis, length in enumerate(shape))
        if (form := operator.form(shape, padded, basis)) is None:
            continue
        scene = noise(*padded)
        image = form.core(scene)[(..., *(form.window or ()))]
        assert_close(image if form.mask is None else form.mask * image, operator(scene[tuple(map(slice, shape))]))
        if isinstance(form.core, SymmetrizedGradient):  # the FFT leaves a small matrix at each frequency
            assert basis == "fourier" and form.core.shift_invariant
        else:
            check_gram(form.core, padded, basis, form.core.gram(padded, basis, scene))


@pytest.mark.parametrize(
    ("name", "basis", "pads"),
    [
        ("identity", "fourier", True),
        ("identity", "cosine", True),
        ("mask", "fourier", True),
        ("crop-steps", "fourier", True),
        ("blur-even-periodic-fft", "fourier", False),
        ("blur-even-valid-fft", "fourier", True),
        ("blur-mirrored-reflect-direct", "cosine", False),
        ("gradient-neumann", "fourier", True),
        ("gradient-neumann", "cosine", False),
        ("gradient-periodic", "fourier", False),
        ("wavelet-db4", "fourier", False),
        ("wavelet-db4", "cosine", False),
        ("undecimated-db4", "cosine", False),
        ("undecimated-bior2.2", "fourier", False),
        ("scaled-wavelet", "fourier", False),
        ("sum-periodic", "fourier", False),
        ("gradient-of-blur-periodic", "fourier", False),
        ("mask-of-crop-of-blur", "fourier", False),
        ("crop-of-valid-blur", "fourier", True),
    ],
)
def test_structure_that_the_fast_geometry_relies_on_is_offered(name, basis, pads):
    operator, (shape, *_) = CATALOGUE[name]
    assert operator.form(shape, shape, basis) is not None
    assert (operator.form(shape, (8, 10), basis) is not None) == pads
