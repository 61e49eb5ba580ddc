"""Small files under the names that the manual's commands read."""

from pathlib import Path

import numpy as np
from astropy.io import fits
from PIL import Image as Picture
from scipy import ndimage
from scipy.io import savemat
from skimage import data

import recon
from recon.io import Image, write_image
from tests.app.run.helpers import make_folder


def save(name, values):
    Path(name).parent.mkdir(exist_ok=True)
    Picture.fromarray(np.rint(255 * values.clip(0, 1)).astype(np.uint8)).save(name)


def pictures():
    rng, shake = np.random.default_rng(0), recon.psf.motion(5, 30)
    blurred = ndimage.convolve(data.camera()[100:164, 200:264] / 255, shake)
    for name in ("photo.jpg", "shaken.jpg", "scan.tif", "scans/1.tif"):
        save(name, blurred + rng.normal(0, 0.01, blurred.shape))
    save("flat_field.tif", rng.normal(0.5, 0.01, (64, 64)))
    save("shake.png", shake / shake.max())
    save("scratches.png", np.eye(64))


def instruments():
    rng = np.random.default_rng(0)

    def spots(shape, places):
        light = np.zeros(shape)
        light[tuple(np.transpose(places))] = 1e4
        return (100 + rng.poisson(ndimage.gaussian_filter(light, 1.2))).astype(np.float32)

    voxel = {"pixel_size": {"Z": 0.3, "Y": 0.13, "X": 0.13}, "unit": "µm"}
    write_image("stack.ome.tif", Image(spots((5, 24, 24), [(2, 8, 8), (2, 15, 14)]), "ZYX", **voxel))
    write_image("bead.tif", spots((11, 15, 15), [(5, 7, 7)]))
    fits.writeto("field.fits", spots((40, 40), [(10, 12), (28, 25)]))
    fits.writeto("star.fits", spots((15, 15), [(7, 7)]))


def datasets():
    for folder in ("photos", "pets/cats"):
        make_folder(Path(folder), ["01.png", "02.png"], side=40)
    for name, image in make_folder(Path("clean"), [f"{number}.png" for number in range(5)], side=40).items():
        save(f"noisy/{name}", image + np.random.default_rng(0).normal(0, 0.05, image.shape))
    for name, files in (("Set12", ["a.png", "b.png"]), ("BSD68", ["c.png"])):
        make_folder(Path(name), files)
    for name in ("tuning", "test", "Set5", "set3c"):
        make_folder(Path(name), [f"{name}.png"], side=64)
    Path("kernels").mkdir()
    cells = np.empty(4, object)
    cells[:] = [np.eye(side) / side for side in (3, 5, 7, 9)]
    savemat("kernels/Levin09.mat", {"kernels": cells})


def quickly(words):
    """The same command on a small crop and with little training. A cluster's commands have tests of their own."""
    if "--scheduler" in words or "--workers" in words:
        return None
    if words[0] == "train":
        return [*words, "minutes=0.001"]
    if words[0] == "run" and not any("data.path=" in word or word.endswith(".yaml") for word in words):
        words = [*words, "data.crop=40"]
    if words[0] == "run" and not any(word.startswith(("hydra.run.dir", "hydra.sweep.dir")) for word in words):
        words = [*words, f"hydra.run.dir=run{len(list(Path().glob('run*')))}"]  # the default names only the second
    return words
