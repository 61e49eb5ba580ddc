"""Write ``stored/RELEASE/``: the public surface of a release, and work that it left unfinished.

Run ``write_stored.py RELEASE`` with a checkout of that commit first on ``PYTHONPATH``. The images have correlated noise
and a hot pixel, so that a later default noise model or range would give other results.
"""

import contextlib
import dataclasses
import json
import os
import pickle
import shutil
import signal
import sys
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.ndimage
import skimage.data

import recon
from recon.app.cli import main

STORED = Path(__file__).parent / "stored"
EDITIONS = {"afa010c": 1, "61fcb1a": 2, "0602da7": 3}
PSF = [[0, 1, 0], [1, 4, 1], [0, 1, 0]]
#: The options of each checkpoint. The last leaves nothing to estimate.
CALLS = {"default": {}, "cyclic": {"solver": {"schedule": "cyclic"}}, "given": {"prior": "tv", "weight": 0.01}}
RUN = (
    *("run", "task=deblur", f"task.psf={PSF}", "data=paired", "data.path=noisy", "data.truth=clean", "device=cpu"),
    *("solver.checkpoint=true", "solver.checkpoint_every=1", "output.gallery=0", "output.format=npy"),
)
TILE_JOBS = {
    "plane": ("deblur", "plane.npy", "--psf", "psf.txt", "--boundary", "reflect", "--tile", "20", "--halo", "8"),
    "series": ("denoise", "series.npy", "--axes", "TYX", "--tile", "64"),
    "photons": ("deblur", "photons.npy", "--psf", "gaussian:0.9", "--tile", "40", "--halo", "8"),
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

    options = import_module("recon.tasks.inputs.options" if EDITIONS[sys.argv[1]] > 2 else "recon.tasks.options")

    if sys.argv[1] == "afa010c":
        surface.MODULES = tuple(name for name in surface.MODULES if name != "recon.noise")
    default, groups = surface.config(), surface.groups()
    choices = {}
    for group, names in groups.items():
        for name in names:
            needs = {"operator": ["task.operator=x"], "paired": ["data.path=/x", "data.truth=/y"]}.get(name, [])
            needs += ["task.problem._target_=math.hypot"] * (name == "problem")
            needs += ["data.name=x"] * (name == "torchvision")
            needs += ["data.path=/x"] * (name.startswith(("folder", "degraded", "torchvision", "set12")))
            words = [f"{group}={name}", *needs]
            choices[" ".join(words)] = {k: v for k, v in surface.config(*words).items() if v != default[k]}
    commands = ("denoise", "deblur", "run", "compare", *("inpaint", "super-resolve") * (sys.argv[1] != "afa010c"))
    content = {
        "names": surface.names(),
        "options": {field.name: field.default for field in dataclasses.fields(options.Options)},
        "flags": {command: surface.flags(command) for command in commands},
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
    for name, options in CALLS.items():
        path = Path(f"{name}.ckpt")
        np.save(f"{name}.npy", (whole := recon.deblur(y, PSF, **options)).image)
        late = 0 if sys.argv[1] == "afa010c" else whole.iterations - 3  # the first release saved no pilots
        solver = options.get("solver", {}) | {"checkpoint": path, "checkpoint_every": 2}

        def stop(progress, path=path, late=late):
            return path.exists() and progress.iteration >= late

        assert recon.deblur(y, PSF, **options | {"solver": solver}, callback=stop).status == "stopped"
    if sys.argv[1] != "afa010c":  # stopped in its second pilot, and just after its first
        first = []
        solver = {"checkpoint": "pilot.ckpt", "checkpoint_every": 1000}

        def in_second_pilot(progress):
            if Path("pilot.ckpt").exists() and not first:
                first.append(shutil.copy("pilot.ckpt", "between.ckpt"))
            return bool(first)

        assert recon.deblur(y, PSF, solver=solver, callback=in_second_pilot).status == "stopped"
    if sys.argv[1] == "0602da7":  # which trusted the data less beside a clipped lamp
        np.save("lamp.npy", y := lamp())
        assert recon.deblur(
            y, "gaussian:1", saturation=1, solver={"checkpoint": "lamp.ckpt"}, max_iter=4
        ).set_aside.clipped


def lamp():
    scene = picture(24, 0)[0]
    scene[12, 12] = 40
    blurred = scipy.ndimage.gaussian_filter(scene, 1) + 0.005 * np.random.default_rng(0).standard_normal(scene.shape)
    return np.float32(blurred.clip(max=1))


def photons():
    """Blurred more than its PSF says, so that it shows a sensor's noise and a model error."""
    clean = scipy.ndimage.uniform_filter(skimage.data.camera()[100:180, 200:280] / 300, 4)
    return np.random.default_rng(0).poisson(clean * 6000).astype(np.uint16) * 10


def write_noise():
    models = {"sensor": recon.denoise(photons()).noise, "blurred": recon.deblur(photons(), "gaussian:0.9").noise}
    assert models["blurred"].misfit and models["blurred"].caution, vars(models["blurred"])
    for name, noise in models.items():
        Path(f"{name}.pickle").write_bytes(pickle.dumps(noise))
        np.save(f"{name}.npy", recon.deblur(photons()[:24, :24], "gaussian:0.9", noise=noise, tol=1e-4).image)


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
    np.save("photons.npy", photons())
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
    parts = {".": write_surface, "task": write_checkpoints, "run": write_run, "tiles": write_tiles}
    shutil.rmtree(folder := STORED / sys.argv[1], ignore_errors=True)
    for name, write in (parts | ({} if sys.argv[1] == "afa010c" else {"noise": write_noise})).items():
        (folder / name).mkdir(parents=True, exist_ok=True)
        with contextlib.chdir(folder / name):
            write()
