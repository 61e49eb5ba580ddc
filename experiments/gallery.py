"""The pictures of the README and the benchmarks: ``python -m experiments.gallery [FOLDER]``. Nothing is tuned."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage
from skimage import data, transform
from skimage.metrics import peak_signal_noise_ratio

import recon
from recon.app.run.methods.baselines import invert
from recon.operators import LinearMap, Radon
from recon.tasks.scanners import mri

Panel = tuple[str, np.ndarray]
Row = tuple[np.ndarray, list[Panel]]

_SIDE = 192


def crop(picture: np.ndarray, top: int, left: int) -> np.ndarray:
    return (picture[top : top + _SIDE, left : left + _SIDE] / 255).astype(np.float32)


def noisy(image: np.ndarray, sigma: float, seed: int = 0) -> np.ndarray:
    return image + sigma * np.random.default_rng(seed).standard_normal(image.shape, np.float32)


def blurred(picture: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """To be cropped afterwards, so that the scene goes on past the frame."""
    return ndimage.convolve(picture.astype(np.float32), psf.reshape(psf.shape + (1,) * (picture.ndim - 2)))


def tasks() -> Iterator[Row]:
    def row(
        truth: np.ndarray, title: str, shown: np.ndarray, task: str, *given: object, noise: str = "gaussian"
    ) -> Row:
        restore = getattr(recon, task)
        tv, default = (restore(*given, prior=prior, noise=noise).image for prior in ("tv_color", "auto"))
        return truth, [(title, shown), ("TV", tv), ("Default", default)]

    rng = np.random.default_rng(0)
    bike, camera, coffee = data.stereo_motorcycle()[0], data.camera(), data.coffee()

    truth = crop(bike, 170, 300)
    y = noisy(truth, 25 / 255)
    yield row(truth, "Noise", y, "denoise", y)

    psf = recon.psf.motion(15, 30)
    y = noisy(crop(blurred(coffee, psf), 150, 230), 0.01)
    yield row(crop(coffee, 150, 230), "Motion blur", y, "deblur", y, psf)

    psf, stain = recon.psf.airy(4), data.immunohistochemistry()
    y = (rng.poisson(50 * crop(blurred(stain, psf), 60, 60)) / 50).astype(np.float32)
    yield row(crop(stain, 60, 60), "Airy blur, 50 photons", y, "deblur", y, psf, noise="poisson")

    truth = crop(camera, 70, 160)
    y = np.where(rng.random(truth.shape) < 0.2, rng.integers(2, size=truth.shape), truth).astype(np.float32)
    yield row(truth, "Impulse noise", y, "denoise", y, noise="impulse")

    truth = crop(data.astronaut(), 30, 130)
    mask = rng.random(truth.shape[:2]) < 0.3
    y = noisy(truth, 0.01) * mask[..., None]
    yield row(truth, "70 % missing", y, "inpaint", y, mask)

    truth = crop(camera, 70, 160)
    y = noisy(transform.downscale_local_mean(truth, 2), 0.01)
    yield row(truth, "Half size", y.repeat(2, 0).repeat(2, 1), "super_resolve", y, 2)

    psfs = [recon.psf.motion(13, angle) for angle in (0, 60, 120)]
    frames = [noisy(crop(blurred(camera, psf), 70, 160), 0.02, seed) for seed, psf in enumerate(psfs)]
    yield row(truth, "One of three frames", frames[0], "deblur_frames", frames, psfs)

    psfs = [recon.psf.disk(radius) for radius in (1, 2.5, 4)]
    strips = [np.hsplit(crop(blurred(camera, psf), 70, 160), 3)[index] for index, psf in enumerate(psfs)]
    y = noisy(np.hstack(strips), 0.01)
    yield row(truth, "Varying defocus", y, "deblur_varying", y, [psfs])


def scans() -> Iterator[Row]:
    def row(truth: np.ndarray, operator: LinearMap, sigma: float, title: str, baseline: str) -> Row:
        y = noisy(operator(torch.from_numpy(truth)).numpy(), sigma)
        tv, default = (recon.restore(y, operator, truth.shape, prior=prior).image for prior in ("tv", "auto"))
        return truth, [(title, invert(baseline, y, "YX", operator, {})), ("TV", tv), ("Default", default)]

    phantom = transform.resize(data.shepp_logan_phantom(), (_SIDE, _SIDE)).astype(np.float32)
    yield row(phantom, Radon(phantom.shape, 60), 0.5, "60 views, FBP", "fbp")
    truth = crop(data.camera(), 70, 160)
    yield row(truth, Radon(truth.shape, 90), 0.5, "90 views, FBP", "fbp")
    yield row(truth, mri(truth.shape), 0.01, "MRI, zero filling", "zero_filling")


def priors() -> Iterator[Row]:
    truth = crop(data.coffee(), 20, 170)
    y = noisy(truth, 25 / 255)
    yield truth, [("Noise", y), *((name, recon.denoise(y, prior=name).image) for name in ("tv", "tv_color", "huber"))]
    yield truth, [(name, recon.denoise(y, prior=name).image) for name in ("tgv", "wavelet", "undecimated", "frame")]


def save(rows: list[Row], path: Path) -> None:
    """Each pixel of a panel is one pixel of the file."""
    gap, caption, columns = 4, 22, len(rows[0][1])
    width, height = columns * (_SIDE + gap) - gap, len(rows) * (_SIDE + caption)
    figure = Figure((width / 100, height / 100), dpi=100)
    for i, (truth, panels) in enumerate(rows):
        for j, (title, image) in enumerate(panels):
            left, bottom, shown = j * (_SIDE + gap), height - (i + 1) * (_SIDE + caption), image.clip(0, 1)
            figure.figimage(shown, left, bottom, cmap="gray", vmin=0, vmax=1)
            label = f"{title}, {peak_signal_noise_ratio(truth, shown, data_range=1):.1f} dB"
            figure.text(left / width, (bottom + _SIDE + 5) / height, label, size=8)
    figure.savefig(path, pil_kwargs={"quality": 90})


def save_real_noise(path: Path) -> None:
    """The README's picture: Hubble's own noise, before and after. Both are enlarged and brightened alike."""
    y = data.hubble_deep_field()
    halves = [image[420:620, 420:720].clip(0, 1) ** 0.6 for image in (y / 255, recon.denoise(y).image)]
    pair = np.concatenate([halves[0], np.ones((200, 2, 3)), halves[1]], 1).repeat(2, 0).repeat(2, 1)
    Image.fromarray(np.rint(255 * pair).astype(np.uint8)).save(path, quality=92)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("docs/images"))
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    save_real_noise(folder / "before_after.jpg")
    rows = list(tasks())
    save(rows[:4], folder / "gallery_noise_and_blur.jpg")
    save(rows[4:], folder / "gallery_other_tasks.jpg")
    save(list(scans()), folder / "gallery_scans.jpg")
    save(list(priors()), folder / "gallery_priors.jpg")


if __name__ == "__main__":
    main()
