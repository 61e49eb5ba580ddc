"""Small generated data sets, and a way to run the command on them."""

import csv
import json

import numpy as np
from PIL import Image
from skimage import data

from recon.app.run import main

QUICK = ("prior=tv", "output.gallery=0")


def patches(count, side=32):
    camera = data.camera()[::2, ::2]
    corners = np.random.default_rng(5).integers(30, 200 - side, (count, 2))
    return [camera[top : top + side, left : left + side] for top, left in corners]


def make_folder(folder, names, side=32):
    """Write an 8-bit patch under each name, and return them on the scale [0, 1]."""
    folder.mkdir(parents=True, exist_ok=True)
    images = dict(zip(names, patches(len(names), side), strict=True))
    for name, pixels in images.items():
        Image.fromarray(pixels).save(folder / name)
    return {name: pixels / 255 for name, pixels in images.items()}


def run(output, *words, status=0):
    assert main([*map(str, words), f"hydra.run.dir={output}"]) == status
    return rows(output)


def rows(folder, name="metrics.csv"):
    with (folder / name).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def figures(table):
    """Everything but the time, by image and method."""
    return {(row["image"], row["method"]): {**row, "seconds": None} for row in table}


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def psnr(truth, image):
    return -10 * np.log10(np.mean((truth - np.clip(image, 0, 1)) ** 2))
