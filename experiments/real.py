"""Real captures, and the simulations behind the noise model: ``python -m experiments.real DATA [TABLE ...]``.

DATA holds ``real/photographs`` and ``real/micrographs``, where NAME-truth.* is the truth of NAME.*, and ``real/shake``.
``real/stacks`` holds ``bead.tif``, ``bead-psf.tif``, ``nuclei.tif`` and ``thin.ome.tif``.
"""

import contextlib
import io as streams
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import data, io, restoration, util

import recon
from experiments.quality import centre, header, main, row, seconds
from recon.app import cli
from recon.app.run.config import captures
from recon.io import read_image
from recon.io.optics import stated_optics

_THIN = "widefield:na=1.2,index=1.33"
Pair = tuple[np.ndarray, np.ndarray]


def read(path: Path) -> np.ndarray:
    return util.img_as_float32(io.imread(path))


def psnr(image: np.ndarray, truth: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((image.clip(0, 1) - truth) ** 2)))


def psnr_at_best_shift(image: np.ndarray, truth: np.ndarray, border: int = 15, most: int = 12) -> float:
    """Over shifts in quarters of a pixel, interpolated linearly: a shake has no centre of its own."""
    inner = truth[border:-border, border:-border]

    def at(shift: tuple[float, float]) -> float:
        (down, y), (across, x) = (divmod(part + border, 1) for part in shift)
        window = image[int(down) :, int(across) :][: len(inner) + 1, : inner.shape[1] + 1].clip(0, 1)
        if x or y:
            window = (1 - y) * window[:-1] + y * window[1:]
            window = (1 - x) * window[:, :-1] + x * window[:, 1:]
        return psnr(window[: len(inner), : inner.shape[1]], inner)

    steps = range(-most, most + 1)
    down, across = max(((i, j) for i in steps for j in steps), key=at)
    return max(at((down + i / 4, across + j / 4)) for i in range(-3, 4) for j in range(-3, 4))


def through_command(path: Path, *flags: str) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(streams.StringIO()):
        if cli.main(["denoise", str(path), "-o", f"{folder}/out.png", "--quiet", *flags]):
            raise SystemExit(f"recon denoise failed on {path}")
        return read(Path(folder, "out.png"))


def _peers(y: np.ndarray) -> dict[str, Callable[[float], np.ndarray]]:
    """scikit-image's denoisers, each as a function of the noise level that it is told."""
    axis = -1 if y.ndim == 3 else None
    return {
        "non-local means": lambda s: restoration.denoise_nl_means(y, 5, 6, 0.6 * s, sigma=s, channel_axis=axis),
        "TV": lambda s: restoration.denoise_tv_chambolle(y, s, channel_axis=axis),
        "wavelets": lambda s: restoration.denoise_wavelet(y, s, channel_axis=axis, convert2ycbcr=y.ndim == 3),
    }


def denoising(root: Path) -> Iterator[str]:
    names = "scikit-image, its own level", "scikit-image, best level", '`noise="gaussian"`', "Default", "Least gain"
    yield header("PSNR, dB", "Input", *names)
    for name, levels in (("photographs", (0.014, 0.02, 0.03, 0.045)), ("micrographs", (0.03, 0.045, 0.07, 0.1))):
        own, tuned, ours = [], [], []
        for path in sorted((root / "real" / name).glob("*-truth.*")):
            source = path.with_stem(path.stem.removesuffix("-truth"))
            y, truth = read(source), read(path)
            level = restoration.estimate_sigma(y, average_sigmas=True, channel_axis=-1 if y.ndim == 3 else None)
            own.append([psnr(peer(level), truth) for peer in _peers(y).values()])
            tuned.append([[psnr(peer(told), truth) for told in levels] for peer in _peers(y).values()])
            images = y, through_command(source, "--noise", "gaussian"), through_command(source)
            ours.append([psnr(image, truth) for image in images])
        before, white, default = np.transpose(ours)
        peers = np.mean(own, 0).max(), np.mean(tuned, 0).max()
        yield row(name, before.mean(), *peers, white.mean(), default.mean(), (default - before).min())


def shake(root: Path) -> Iterator[str]:
    scores, folder = [], root / "real" / "shake"
    for number in range(1, 9):
        y, truth = read(folder / f"{number}.png"), read(folder / f"{number}-truth.png")
        psf = np.loadtxt(folder / f"{number}-psf.txt")
        padded = np.pad(y, 32, "edge")
        lucy = [restoration.richardson_lucy(padded, psf, count)[32:-32, 32:-32] for count in (20, 40, 80)]
        images = y, recon.deblur(y, psf, noise="gaussian", tol=1e-3).image, recon.deblur(y, psf).image, *lucy
        scores.append([psnr_at_best_shift(image, truth) for image in images])
    before, white, default, *peers = np.mean(scores, 0)
    yield header("PSNR, dB", "Input", "Richardson–Lucy, best count", '`noise="gaussian"`', "Default")
    yield row("shake", before, max(peers), white, default)


def stacks(root: Path) -> Iterator[str]:
    folder = root / "real" / "stacks"
    optics = recon.psf.widefield(na=1.45, wavelength=461, index=1.512, voxel=(0.3, 0.13, 0.13))
    water = recon.psf.parse(_THIN, 3, stated_optics(read_image(folder / "thin.ome.tif")) | {"slices": 5})
    cases = ("bead", io.imread(folder / "bead-psf.tif"), None), ("nuclei", optics, (2.3, 1, 1))
    yield header("Stack", "recon, s", "50 Richardson–Lucy iterations, s", "Ratio")
    for name, psf, spacing in (*cases, ("thin.ome", water, (3.5, 1, 1))):
        y, psf = io.imread(folder / f"{name}.tif").astype(np.float32), (psf / psf.sum()).astype(np.float32)
        ours = seconds(partial(recon.deblur, y, psf, axes="ZYX", spacing=spacing), 1)
        peer = seconds(partial(restoration.richardson_lucy, y, psf, 50, clip=False), 1)
        yield row(name, ours, peer, ours / peer)


def _soft(picture: np.ndarray, zoom: float, width: float) -> np.ndarray:
    """A camera's pixels are finer than its lens. Enlarging also takes the picture's own grain away."""
    scene = ndimage.gaussian_filter(picture / 255, width, axes=(0, 1))
    scene = ndimage.zoom(scene, (zoom, zoom, 1)[: scene.ndim], order=3).clip(0, 1)
    return centre(scene, min(448, *scene.shape[:2]))


def simulations() -> dict[str, list[Pair]]:
    rng, sets = (
        np.random.default_rng(1),
        {name: list[Pair]() for name in ("camera", "smoothing", "microscope", "grain")},
    )
    for picture in (data.astronaut(), data.chelsea(), data.rocket(), data.coffee(), data.stereo_motorcycle()[0]):
        for zoom, peak, quality in ((1, 300, 95), (2, 150, 92), (3, 600, 88)):
            truth = _soft(picture, zoom, 0.7)
            sets["camera"].append((captures.camera(truth, True, peak, 1.5, quality, rng), truth))
        for zoom, peak, quality in ((2, 1500, 90), (3, 400, 95)):  # a camera that smooths before it compresses
            truth = _soft(picture, zoom, 1.0)
            y, truth = (
                ndimage.gaussian_filter(x, 0.6, axes=(0, 1))
                for x in (captures.camera(truth, True, peak, 2, 0, rng), truth)
            )
            sets["smoothing"].append((captures.jpeg(y, quality), truth))
    for picture in (data.cell(), data.hubble_deep_field().mean(2), data.coins()):
        truth = _soft(picture, 1.3, 1.0) ** 1.5
        sets["microscope"] += [
            (captures.photon_counts(truth, peak, dark, rng), truth) for peak, dark in ((15, 0.3), (100, 2))
        ]
    for picture in (data.camera(), data.coins(), data.moon()):
        truth = picture[:256, 100:356] / 255
        for width in (0.6, 1.1):
            sets["grain"].append(
                (truth + 0.09 * ndimage.gaussian_filter(rng.standard_normal(truth.shape), width), truth)
            )
    return sets


def simulated(root: Path) -> Iterator[str]:
    """The table to watch when changing a constant of ``recon/estimate`` or of the frame prior."""
    yield header("PSNR, dB", "Input", '`noise="gaussian"`', "Default")
    for name, pairs in simulations().items():
        scores = [
            [psnr(y, truth), *(psnr(recon.denoise(y.astype("f4"), noise=n).image, truth) for n in ("gaussian", "auto"))]
            for y, truth in pairs
        ]
        yield row(name, *np.mean(scores, 0))


def timing(root: Path) -> Iterator[str]:
    y = read(sorted((root / "real" / "photographs").glob("*[0-9].jpg"))[0])
    white = (data.camera() / 255 + np.random.default_rng(0).normal(0, 0.1, (512, 512))).astype(np.float32)
    yield header("512²", '`noise="gaussian"`, s', "Default, s", "Ratio")
    for name, image in (("A real photograph", y), ("White noise, grey", white)):
        plain, default = (seconds(partial(recon.denoise, image, noise=noise), 15) for noise in ("gaussian", "auto"))
        yield row(name, f"{plain:.3f}", f"{default:.3f}", default / plain)


if __name__ == "__main__":
    main({table.__name__: table for table in (denoising, shake, stacks, simulated, timing)}, __doc__)
