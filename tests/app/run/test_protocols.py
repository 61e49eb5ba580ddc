"""Published protocols, and datasets as they are downloaded."""

import h5py
import numpy as np
import pytest
import torch
from PIL import Image
from scipy import io, ndimage
from skimage import color, data

import recon
from recon.app.run import main
from recon.io import read_psf
from recon.tasks.forward import models, simulation
from tests.app.files import scenes
from tests.app.run.helpers import QUICK, make_folder, psnr, rows, run

SCENE = data.camera()[100:196, 180:300] / np.float32(255)
KERNELS = [np.random.default_rng(seed).random((3 + 2 * seed, 5)) for seed in range(3)]


def pillow(image, scale):
    """Pillow has the same cubic and the same antialiasing, but other edges."""
    size = [round(scale * length) for length in image.shape[::-1]]
    return np.asarray(Image.fromarray(np.float32(image)).resize(size, Image.Resampling.BICUBIC))


@pytest.mark.parametrize("scale", [1 / 2, 1 / 3, 1 / 4, 2, 3])
def test_imresize_against_pillow(scale):
    margin = round(12 * scale)
    expected = pillow(np.pad(SCENE, 12, "symmetric"), scale)[margin:-margin, margin:-margin]
    np.testing.assert_allclose(simulation.imresize(SCENE, "YX", scale), expected, atol=1e-6)


@pytest.mark.parametrize("factors", [(2, 2), (3, 3), (4, 4), (1, 3), (24, 8)])
def test_the_bicubic_model_is_that_reduction(factors):
    kernel = recon.psf.parse("bicubic", 2, {"zoom": factors})
    size = tuple(np.array(SCENE.shape) // factors)
    operator = models.sampling(size, factors, kernel).views[0].operator
    scene = torch.tensor(np.pad(SCENE, [(n // 2,) * 2 for n in kernel.shape], "symmetric"), dtype=torch.float64)
    padded = Image.fromarray(np.pad(SCENE, [(2 * f,) * 2 for f in factors], "symmetric"))
    expected = np.asarray(padded.resize((size[1] + 4, size[0] + 4), Image.Resampling.BICUBIC))[2:-2, 2:-2]
    np.testing.assert_allclose(found := operator(scene), expected, atol=1e-6)
    assert float((operator.adjoint(found) * scene).sum()) == pytest.approx(float(found.square().sum()))


@pytest.mark.filterwarnings("error")
def test_bicubic_from_python_files_and_tiles(tmp_path):
    y = simulation.imresize(SCENE, "YX", 1 / 2)
    right, blocks = (recon.super_resolve(y, 2, psf).image for psf in ("bicubic", None))
    assert psnr(SCENE, right) > max(psnr(SCENE, blocks) + 0.3, psnr(SCENE, pillow(y, 2)) + 1.5)
    np.save(tmp_path / "in.npy", y)
    for name, words in ("whole.npy", ()), ("tiled.npy", ("--tile", 32)):
        assert scenes.run("super-resolve", tmp_path / "in.npy", "--psf", "bicubic", "-o", tmp_path / name, *words) == 0
        assert psnr(right, np.load(tmp_path / name)) > 50
    with pytest.raises(ValueError, match="use it to enlarge"):
        recon.deblur(y, "bicubic")


def test_the_set5_protocol_against_a_plain_script(tmp_path, capsys):
    truth = data.astronaut()[40:105, 180:250]
    (tmp_path / "set").mkdir()
    Image.fromarray(truth).save(tmp_path / "set" / "a.png")
    assert main(["-m", "experiment=set5", f"data.path={tmp_path / 'set'}", f"hydra.sweep.dir={tmp_path / 'o'}"]) == 0
    ours, bicubic = rows(tmp_path / "o", "comparison.csv")
    for f in 2, 3, 4:
        x = truth[: 65 // f * f, : 70 // f * f] / 255
        enlarged = np.rint(255 * simulation.imresize(simulation.imresize(x, "YXC", 1 / f), "YXC", f).clip(0, 1)) / 255
        expected = psnr(*(color.rgb2ycbcr(image)[f:-f, f:-f, 0] / 255 for image in (x, enlarged)))
        assert float(ours[f"×{f}"]) > float(bicubic[f"×{f}"]) == pytest.approx(expected, abs=2e-3)


def write_mat(path, version, **variables):
    """A list becomes a cell array."""
    if version == 5:
        cells = {name: np.array([[*x, None]], object)[:, :-1] for name, x in variables.items() if isinstance(x, list)}
        return io.savemat(path, variables | cells)
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if isinstance(value, list):
                parts = [file.create_dataset(f"#refs#/{name}{k}", data=part.T).ref for k, part in enumerate(value)]
                value = np.array([parts], h5py.ref_dtype)
            file[name] = value.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("version", [5, 7.3])
def test_kernels_from_a_mat_file(version, tmp_path):
    write_mat(cells := tmp_path / "k.mat", version, kernels=KERNELS)
    write_mat(several := tmp_path / "s.mat", version, f=KERNELS[2], x=np.ones((4, 5, 6)))
    np.testing.assert_array_equal(read_psf(f"{cells}:3"), KERNELS[2])
    np.testing.assert_array_equal(read_psf(f"{several}:f"), KERNELS[2])
    assert read_psf(f"{several}:x").shape == (6, 4, 5)
    (tmp_path / "cut.mat").write_bytes(cells.read_bytes()[:300])
    errors = {
        cells: "holds 3 kernels",
        f"{cells}:4": "from 1 to 3",
        several: "name the PSF",
        f"{several}:g": "no array",
    }
    for text, cause in (errors | {tmp_path / "cut.mat": "damaged"}).items():
        with pytest.raises(ValueError, match=cause):
            read_psf(text)
    np.save(tmp_path / "in.npy", y := SCENE[:40, :40])
    assert scenes.run("deblur", tmp_path / "in.npy", "--psf", f"{cells}:1", "-o", tmp_path / "out.npy") == 0
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), recon.deblur(y, KERNELS[0] / KERNELS[0].sum()).image)


def test_the_deblurring_protocol_takes_each_kernel_at_each_level(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    [truth] = make_folder(tmp_path / "set", ["a.png"], side=40).values()
    (tmp_path / "kernels").mkdir()
    write_mat(tmp_path / "kernels" / "Levin09.mat", 7.3, kernels=[KERNELS[0], KERNELS[1], KERNELS[0], KERNELS[2]])
    assert main(["-m", "experiment=dpir_deblur", "data.path=set", "hydra.sweep.dir=out"]) == 0
    table = rows(tmp_path / "out", "comparison.csv")
    assert list(table[0])[1:] == [f"Levin09:{k}, sigma = {s}/255" for k in (2, 4) for s in (2.55, 7.65)]
    [row, _] = run(tmp_path / "clean", "experiment=dpir_deblur", "data.path=set", "degradation.sigma=0", *QUICK)
    blurred = np.rint(255 * ndimage.convolve(truth, KERNELS[1] / KERNELS[1].sum(), mode="wrap")) / 255
    assert float(row["input_psnr"]) == pytest.approx(psnr(truth, blurred), abs=1e-3)


#: The folders of the inputs and of the truths, and each input with its truth.
DOWNLOADS = {
    "DIV2K": ("LR", "HR", {"LR/X2/0801x2.png": "HR/0801.png", "LR/X2/0802x2.png": "HR/0802.png"}),
    "PolyU": (".", ".", {"Canon_bike_1_real.png": "Canon_bike_1_mean.png", "Sony_2_Real.png": "Sony_2_mean.png"}),
    "SIDD": (".", ".", {f"Data/{n}_S6/{n}_NOISY_SRGB_010.PNG": f"Data/{n}_S6/{n}_GT_SRGB_010.PNG" for n in "12"}),
    "GoPro": (".", ".", {f"test/GOPR{n}/blur/000001.png": f"test/GOPR{n}/sharp/000001.png" for n in "12"}),
    "two trees": ("in", "gt", {f"in/{n}/1.png": f"gt/{n}/1.png" for n in "ab"}),
    "truths inside": (".", "good", {f"bad/{n}.png": f"good/{n}.png" for n in "ab"}),
    "marked truths": (".", ".", {"18.png": "18-truth.png", "88.png": "88-truth.png"}),
}


def download(root, pairs):
    """Each input differs from its own truth by one grey level more than the last."""
    for step, names in enumerate(pairs.items(), 1):
        for name, value in zip(names, (51 * step, 50 * step), strict=True):
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(np.full((16, 16), value, np.uint8)).save(root / name, "PNG")


@pytest.mark.parametrize("name", DOWNLOADS)
def test_a_dataset_is_paired_as_it_was_downloaded(name, tmp_path):
    inputs, truths, pairs = DOWNLOADS[name]
    download(tmp_path, pairs)
    for _ in range(2):  # the second time, the results lie among the data
        table = run(tmp_path / "z" / "out", f"data.path={tmp_path / inputs}", f"data.truth={tmp_path / truths}", *QUICK)
        assert [float(row["input_psnr"]) for row in table] == pytest.approx(20 * np.log10([255, 255 / 2]), abs=1e-3)


@pytest.mark.parametrize(
    ("pairs", "cause"),
    [
        ({"a/blur/1.png": "a/sharp/1.png", "a/blur_gamma/1.png": "a/sharp/1.png"}, "a/blur/1.png or of a/blur_gamma"),
        ({"1_noisy.png": "1_gt.png", "2_noisy.png": "1_mean.png"}, "could be any of 1_gt.png, 1_mean.png"),
        ({"a/blur/1.png": "a/sharp/1.png", "b/blur/1.png": "b/sharp/2.png"}, "the truth of b/blur/1.png"),
    ],
)
def test_an_ambiguous_pairing_is_shown(pairs, cause, tmp_path, capsys):
    download(root := tmp_path / "set", pairs)
    words = [f"data.path={root}", f"data.truth={root}", f"hydra.run.dir={tmp_path / 'out'}", *QUICK]
    assert main(words) == 2 and cause in capsys.readouterr().err
    assert main([*words, "data.images=['a/blur/*']"]) == (2 if "noisy" in next(iter(pairs)) else 0)


def test_a_truth_of_odd_size_is_trimmed_to_the_factor(tmp_path):
    y = simulation.imresize(SCENE[:48, :60], "YX", 1 / 3)
    for folder, name, image in ("lr", "ax3.npy", y), ("hr", "a.npy", SCENE[:50, :61]):
        (tmp_path / folder).mkdir()
        np.save(tmp_path / folder / name, image)
    words = "task=super_resolve", "task.factor=3", "task.psf=bicubic", *QUICK
    [row] = run(tmp_path / "out", f"data.path={tmp_path / 'lr'}", f"data.truth={tmp_path / 'hr'}", *words)
    assert float(row["input_psnr"]) == pytest.approx(psnr(SCENE[:48, :60], simulation.imresize(y, "YX", 3)), abs=1e-3)


def test_a_degradation_of_ones_own(tmp_path, capsys):
    (tmp_path / "spoil.py").write_text(
        "import torch\n\ndef signs(x, size):\n    return x + size * torch.randn_like(x).sign()\n"
        "def half(x):\n    return x[..., ::2]\n"
    )
    words = "--config-dir", tmp_path, "data.crop=32", "metrics.clip=false", *QUICK
    own = "degradation.object._target_=spoil.signs", "degradation.object.size=0.1"
    first, again, other = (run(tmp_path / f"o{k}", *words, *own, f"seed={k // 2}")[0] for k in range(3))
    assert float(first["input_psnr"]) == pytest.approx(20, abs=1e-3) and first["psnr"] == again["psnr"] != other["psnr"]
    [row] = run(tmp_path / "half", *words, "degradation.object._target_=spoil.half", status=1)
    assert "must keep the shape" in row["message"]
    for more, cause in ("degradation.sigma=0.1", "does not use it"), ("degradation._target_=x", "degradation.object"):
        assert main([*map(str, words), *own, more]) == 2 and cause in capsys.readouterr().err
