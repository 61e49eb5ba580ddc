"""Write ``stored/``: the public surface of release afa010c, and work that it left unfinished.

Run this file with a checkout of that commit first on ``PYTHONPATH``. The images have correlated noise and a hot pixel,
so that a later default noise model or range would give other results.
"""

import contextlib
import dataclasses
import json
import os
import shutil
import signal
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.ndimage
import skimage.data

import recon
from recon.app.cli import main

STORED = Path(__file__).parent / "stored"
PSF = [[0, 1, 0], [1, 4, 1], [0, 1, 0]]
SOLVERS = {"default": {}, "cyclic": {"schedule": "cyclic"}}
RUN = (
    *("run", "task=deblur", f"task.psf={PSF}", "data=paired", "data.path=noisy", "data.truth=clean", "device=cpu"),
    *("solver.checkpoint=true", "solver.checkpoint_every=1", "output.gallery=0", "output.format=npy"),
)
TILE_JOBS = {
    "plane": ("deblur", "plane.npy", "--psf", "psf.txt", "--boundary", "reflect", "--tile", "20", "--halo", "8"),
    "series": ("denoise", "series.npy", "--axes", "TYX", "--tile", "64"),
}
#: A tile job knows its input by this time of modification, which git does not keep.
MODIFIED_NS = 1_700_000_000 * 10**9


def picture(side, seed):
    clean = skimage.data.camera()[120 + 20 * seed :, 200:][:side, :side] / 510 + 0.1
    grain = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(clean.shape), 0.6)
    noisy = scipy.ndimage.convolve(clean, np.array(PSF) / 8) + 0.06 * grain
    noisy[5, 7] = 1.5
    return clean.astype(np.float32), noisy.astype(np.float32)


def write_surface():
    import surface

    from recon.tasks.options import Options

    default, groups = surface.config(), surface.groups()
    choices = {}
    for group, names in groups.items():
        for name in names:
            needs = {"operator": ["task.operator=x"], "paired": ["data.path=/x", "data.truth=/y"]}.get(name, [])
            needs += ["data.name=x"] * (name == "torchvision")
            needs += ["data.path=/x"] * (name.startswith(("folder", "degraded", "torchvision", "set12")))
            words = [f"{group}={name}", *needs]
            choices[" ".join(words)] = {k: v for k, v in surface.config(*words).items() if v != default[k]}
    content = {
        "names": surface.names(),
        "options": {field.name: field.default for field in dataclasses.fields(Options)},
        "flags": {command: surface.flags(command) for command in ("denoise", "deblur", "run", "compare")},
        "keys": default,
        "choices": choices,
    }
    parts = (
        f' "{part}": {{\n' + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n }"
        for part, entries in content.items()
    )
    Path("surface.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")


def write_checkpoints():
    np.save("y.npy", y := picture(16, 0)[1])
    for name, solver in SOLVERS.items():
        path = Path(f"{name}.ckpt")
        np.save(f"{name}.npy", recon.deblur(y, PSF, solver=solver).image)
        solver = solver | {"checkpoint": path, "checkpoint_every": 2}
        stopped = recon.deblur(y, PSF, solver=solver, callback=lambda _, path=path: path.exists())
        assert stopped.status == "stopped"


def write_run():
    for seed, name in enumerate("abc"):
        for folder, image in zip(("clean", "noisy"), picture(16, seed), strict=True):
            os.makedirs(folder, exist_ok=True)
            np.save(f"{folder}/{name}.npy", image)
    assert main([*RUN, "hydra.run.dir=whole"]) == 0
    shutil.move("whole/restored/recon", "expected")
    shutil.rmtree("whole")
    deblur = recon.tasks.deblur

    def interrupt(progress):
        if any(Path("out/checkpoints").glob("1-*")):
            signal.raise_signal(signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    with mock.patch.object(recon.tasks, "deblur", lambda *a, **k: deblur(*a, **k | {"callback": interrupt})):
        assert main([*RUN, "hydra.run.dir=out"]) == 130
    for name in ("report.html", "summary.json", "metrics.csv"):  # as after a kill
        Path("out", name).unlink()
    for path in (Path("out/run.json"), Path("out/config.yaml")):
        path.write_text(path.read_text().replace(os.getcwd(), "FOLDER"))


def write_tiles():
    np.savetxt("psf.txt", PSF, "%d")
    np.save("plane.npy", picture(40, 0)[1])
    np.save("series.npy", np.stack([picture(24, seed)[1] for seed in range(3)]))
    from recon.app.tiles import run

    for name, words in TILE_JOBS.items():
        os.utime(f"{name}.npy", ns=(MODIFIED_NS, MODIFIED_NS))
        assert main([*words, "-o", f"{name}-expected.npy"]) == 0
        first = iter([run.save_tile])

        def save_one(*arguments, first=first):
            if (save := next(first, None)) is None:
                raise KeyboardInterrupt
            save(*arguments)

        with mock.patch.object(run, "save_tile", save_one):
            assert main([*words, "-o", f"{name}-out.npy"]) == 130


if __name__ == "__main__":
    shutil.rmtree(STORED, ignore_errors=True)
    for name, write in {".": write_surface, "task": write_checkpoints, "run": write_run, "tiles": write_tiles}.items():
        (STORED / name).mkdir(exist_ok=True)
        with contextlib.chdir(STORED / name):
            write()
