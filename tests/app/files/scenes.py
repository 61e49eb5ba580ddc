"""Noisy pictures, and ways to run and kill the command line."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import skimage.data

from recon.app.cli import main

ROOT = Path(__file__).parents[3]


def photograph(height=64, width=80):
    return skimage.data.camera()[100 : 100 + height, 180 : 180 + width] * (0.6 / 255) + 0.2


def volume(shape=(40, 44, 48)):
    z, y, x = np.indices(shape)
    return 0.2 + 0.6 * (np.sin(z / 5) * np.sin(y / 6 + 1) * np.sin(x / 7 + 2) > 0.2)


def noisy(clean, sigma=0.05, seed=0):
    return (clean + sigma * np.random.default_rng(seed).standard_normal(clean.shape)).astype(np.float32)


def as_integers(values, dtype=np.uint8):
    return np.rint(np.clip(values, 0, 1) * np.iinfo(dtype).max).astype(dtype)


def rms(a, b):
    return np.sqrt(np.mean((np.asarray(a, float) - b) ** 2))


def run(*words):
    return main([str(word) for word in words])


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def wait_until(condition, alive=lambda: True):
    deadline = time.monotonic() + 300
    while not condition():
        assert alive(), "the job ended before it could be disturbed"
        assert time.monotonic() < deadline
        time.sleep(0.002)


def kill_when(condition, *words):
    with subprocess.Popen([sys.executable, "-m", "recon", *map(str, words)], cwd=ROOT) as process:
        try:
            wait_until(condition, lambda: process.poll() is None)
        finally:
            process.kill()
