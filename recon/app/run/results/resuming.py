"""Whether a config may go on in a run folder, and with which values.

A key that is at its default now, and was at the default of its day when the run began, keeps the value that it had. A
key that the folder does not know must be at its default. So no new key or default strands a run, or changes its model.
"""

import copy
import os
import platform
from dataclasses import asdict
from importlib import metadata
from typing import Any

import recon
from recon.app.run.config.checks import defaults_for
from recon.app.run.config.schema import Config, flatten
from recon.app.run.results.code import code_digests, file_digests
from recon.tasks.stored import editions

#: These change where the work is done and none of its results, so a run may resume with others.
PLACEMENT = ("scheduler", "workers", "batch_size", "data.download", "output.columns")
_PACKAGES = ("torch", "torchvision", "numpy", "scipy", "scikit-image", "numba", "PyWavelets", "hydra-core")

# Format 1 recorded no defaults. Its keys that are not here had None.
_DEFAULTS_1: dict[str, Any] = {
    "task": {"name": "denoise", "boundary": "unknown", "missing": 0.7, "factor": 2, "grid": [2, 2]},
    "data": {"kind": "sample", "grey": False, "download": False},
    "degradation": {"noise": "gaussian", "peak": 200.0, "background": 0.0, "fraction": 0.2, "stream": "image"},
    "prior": {"name": "auto", "strength": 1.0},
    "solver": {"tol": 1e-3, "checkpoint": False},
    "metrics": {"data_range": 1.0, "clip": True, "border": 0, "luminance": False, "gaussian_ssim": False},
    "output": {"format": "auto", "gallery": 8},
    **{"baselines": [], "seed": 0, "device": "auto", "dtype": "float32", "batch_size": 1, "edition": editions.FIRST},
}
_SIMULATED_PSFS_1 = {
    "deblur": "gaussian:1.6",
    "frames": ["motion:11,0", "motion:11,60", "motion:11,120"],
    "varying": ["gaussian:0.8", "gaussian:1.6", "gaussian:1.6", "gaussian:2.4"],
}


def versions() -> dict[str, str]:
    return {
        "recon": recon.__version__,
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in _PACKAGES},
    }


def migrated(manifest: dict[str, Any]) -> dict[str, Any]:
    """The content of a ``run.json`` of any format, as formats 2 to 4 have it."""
    if manifest["format"] > 1:
        return manifest
    config, defaults = manifest["config"] | {"edition": editions.FIRST}, flatten(_DEFAULTS_1)
    if config["data"]["kind"] not in ("paired", "degraded"):
        defaults["task.psf"] = _SIMULATED_PSFS_1.get(config["task"]["name"])
        if config["degradation"]["noise"] == "gaussian":
            defaults["degradation.sigma"] = 25 / 255 if config["task"]["name"] == "denoise" else 0.01
    defaults = dict.fromkeys(flatten(config)) | defaults
    return manifest | {"config": config, "defaults": defaults, "first_versions": manifest["versions"]}


def continued(manifest: dict[str, Any], config: Config) -> tuple[Config, list[str]]:
    """``config`` with the defaults that the run began with, and the changes that forbid it to go on."""
    earlier, config = migrated(manifest), copy.deepcopy(config)
    before, now, defaults = flatten(earlier["config"]), flatten(asdict(config)), defaults_for(config)
    changes = []
    for key in {**before, **now}:
        if key in PLACEMENT or str(before.get(key)) == str(now.get(key)):
            continue
        at_default = key in defaults and key in now and now[key] == defaults[key]
        if at_default and key in before and before[key] == earlier["defaults"].get(key):
            group, _, name = key.rpartition(".")
            setattr(getattr(config, group) if group else config, name, before[key])
        elif key in before or not at_default:
            changes.append(f"{key} was {before.get(key)}, now {now.get(key)}")
    return config, changes


def changed_environment(manifest: dict[str, Any], config: Config, begun: float) -> list[str]:
    """The changes to the user's code and files, and to the libraries, that forbid a run to go on.

    Up to format 2 no file has a digest, so one counts as changed if it was written after the time ``begun``.
    """
    code, was = code_digests(config), manifest["versions"]
    changes = [
        f"the module {name} has changed" for name, old in manifest.get("code", {}).items() if code.get(name) != old
    ]
    files = file_digests(config)
    newer = {name: None for name in files if os.path.getmtime(os.path.expanduser(name)) > begun}
    changes += [f"the file {n} has changed" for n, old in manifest.get("files", newer).items() if files.get(n) != old]
    # Another release may need other libraries. Within one, they must not change under a run's figures.
    if manifest["format"] > 1 and was["recon"] == recon.__version__:
        changes += [
            f"versions.{name} was {was.get(name)}, now {v}" for name, v in versions().items() if was.get(name) != v
        ]
    return changes
