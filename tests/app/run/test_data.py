import socket
import struct

import numpy as np
import pytest
import tifffile
from PIL import Image

from recon.app.run import main
from tests.app.run.helpers import QUICK, figures, make_folder, patches, psnr, run, summary

UNCHANGED = (*QUICK, "prior.weight=0", "output.format=npy")


@pytest.fixture
def offline(monkeypatch):
    def refuse(*arguments):
        raise AssertionError("the run tried to reach the network")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)


def test_an_images_noise_depends_on_its_name_and_the_seed_alone(tmp_path):
    make_folder(tmp_path / "in", ["a.png", "b.png", "c.png"])
    words = *QUICK, "task=inpaint", "data=folder", f"data.path={tmp_path / 'in'}"
    whole = figures(run(tmp_path / "whole", *words))
    part = figures(run(tmp_path / "part", *words, "data.images=[c.png,a.png]"))
    assert part == {key: whole[key] for key in part}
    reseeded = figures(run(tmp_path / "reseeded", *words, "seed=1"))
    assert all(reseeded[key]["input_psnr"] != whole[key]["input_psnr"] for key in whole)


@pytest.mark.parametrize(
    ("words", "variance"),
    [
        ("degradation.sigma=0.05", 0.05**2),
        ("degradation=poisson degradation.peak=50", 0.4 / 50),
        ("degradation=impulse degradation.fraction=0.3", 0.15 * (0.4**2 + 0.6**2)),
    ],
)
def test_noise_has_its_stated_strength(words, variance, tmp_path):
    np.save(tmp_path / "flat.npy", np.full((128, 128), 0.4))
    [row] = run(tmp_path / "out", *UNCHANGED, "data=folder", f"data.path={tmp_path / 'flat.npy'}", *words.split())
    assert 10 ** (-float(row["input_psnr"]) / 10) == pytest.approx(variance, rel=0.05)


def test_pairs_are_matched_by_name(tmp_path, capsys):
    clean = make_folder(tmp_path / "clean", ["0.png", "a.png", "b.png"])
    (tmp_path / "noisy").mkdir()
    for name, offset in (("a", 0.1), ("b", 0.01)):
        tifffile.imwrite(tmp_path / "noisy" / f"{name}.tif", clean[f"{name}.png"] + offset)
    words = *UNCHANGED, "data=paired", f"data.path={tmp_path / 'noisy'}", f"data.truth={tmp_path / 'clean'}"
    table = run(tmp_path / "out", *words, "metrics.clip=false")
    assert [float(row["psnr"]) for row in table] == pytest.approx([20, 40], abs=1e-3)

    (tmp_path / "clean" / "b.png").unlink()
    assert main([*words, f"hydra.run.dir={tmp_path / 'other'}"]) == 2
    assert "the truth of b.tif" in capsys.readouterr().err


def test_images_with_no_truth_keep_their_scale_and_get_no_score(tmp_path):
    clean = 1000 * (patches(1)[0] / 255) - 200
    (tmp_path / "in").mkdir()
    tifffile.imwrite(tmp_path / "in" / "a.tif", clean + np.random.default_rng(0).normal(0, 100, clean.shape))
    [row] = run(tmp_path / "out", "prior=tv", "data=degraded", f"data.path={tmp_path / 'in'}")
    assert (row["psnr"], row["ssim"], row["status"]) == ("", "", "converged")
    assert summary(tmp_path / "out")["methods"]["recon"]["psnr"] is None
    assert np.std(tifffile.imread(tmp_path / "out" / "restored" / "recon" / "a.tiff") - clean) < 70


def test_a_hyperstack_is_scored_and_saved_with_its_axes(tmp_path):
    stack = np.stack(patches(16, 16)).reshape(8, 2, 16, 16)
    tifffile.imwrite(tmp_path / "stack.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    [row] = run(tmp_path / "out", "prior=tv", "data=folder", f"data.path={tmp_path / 'stack.tif'}")
    with tifffile.TiffFile(tmp_path / "out" / "restored" / "recon" / "stack.tiff") as file:
        axes, restored = file.series[0].axes, file.asarray()
    restored = restored.transpose([axes.index(letter) for letter in "ZCYX"])
    assert float(row["psnr"]) == pytest.approx(psnr(stack / 255, restored), abs=1e-3)


def test_names_that_differ_only_in_extension_keep_separate_results(tmp_path):
    make_folder(tmp_path / "in", ["a.png", "a.bmp"])
    run(tmp_path / "out", *UNCHANGED, "data=folder", f"data.path={tmp_path / 'in'}")
    assert len(list((tmp_path / "out" / "restored" / "recon").iterdir())) == 2


@pytest.mark.usefixtures("offline")
def test_mnist_in_its_own_layout(tmp_path):
    digits, raw = np.stack(patches(3, 28)), tmp_path / "MNIST" / "raw"
    raw.mkdir(parents=True)
    for split, images in (("train", digits[:1]), ("t10k", digits)):
        count = len(images)
        (raw / f"{split}-images-idx3-ubyte").write_bytes(struct.pack(">4I", 2051, count, 28, 28) + images.tobytes())
        (raw / f"{split}-labels-idx1-ubyte").write_bytes(struct.pack(">2I", 2049, count) + bytes(count))
    words = "data=torchvision", "data.name=MNIST", f"data.path={tmp_path}", "data.options.train=false"
    crop = "data.transform=[{_target_:torchvision.transforms.CenterCrop,size:20}]"
    table = run(tmp_path / "out", *QUICK, *words, crop, "output.format=npy")
    assert len(table) == 3
    for row, digit in zip(table, digits, strict=True):
        restored = np.load(tmp_path / "out" / "restored" / "recon" / f"{row['image']}.npy")
        assert float(row["psnr"]) == pytest.approx(psnr(digit[4:24, 4:24] / 255, restored), abs=1e-3)
        assert float(row["psnr"]) > float(row["input_psnr"])


@pytest.mark.usefixtures("offline")
def test_random_transforms_are_seeded_per_image(tmp_path):
    for label in ("cat", "dog"):
        (tmp_path / "in" / label).mkdir(parents=True)
        Image.fromarray(np.stack(patches(3), -1)).save(tmp_path / "in" / label / "0.png")
    steps = "{_target_:torchvision.transforms.RandomCrop,size:16},{_target_:torchvision.transforms.ToTensor}"
    words = "data=torchvision", "data.name=ImageFolder", f"data.path={tmp_path / 'in'}", f"data.transform=[{steps}]"
    both = figures(run(tmp_path / "both", *QUICK, *words))
    one = figures(run(tmp_path / "one", *QUICK, *words, "data.images=[dog/0.png]"))
    assert one == {("dog/0.png", "recon"): both["dog/0.png", "recon"]}


@pytest.mark.usefixtures("offline")
def test_a_missing_dataset_is_not_downloaded(tmp_path, capsys):
    words = ["data=torchvision", "data.name=CIFAR10", f"data.path={tmp_path}", f"hydra.run.dir={tmp_path / 'out'}"]
    assert main(words) == 2
    assert "data.download=true" in capsys.readouterr().err
