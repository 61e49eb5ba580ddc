"""Restoration tasks. Each builds a ``Problem`` for the one engine.

Names load on first use, so that the options can be read without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from recon.tasks.options.tasks import TASKS

if TYPE_CHECKING:
    from recon.tasks.restorations.deblur import deblur as deblur
    from recon.tasks.restorations.deblur import estimate_psf as estimate_psf
    from recon.tasks.restorations.denoise import denoise as denoise
    from recon.tasks.restorations.denoise import estimate_noise as estimate_noise
    from recon.tasks.restorations.frames import deblur_frames as deblur_frames
    from recon.tasks.restorations.inpaint import inpaint as inpaint
    from recon.tasks.restorations.operator import restore as restore
    from recon.tasks.restorations.super_resolve import super_resolve as super_resolve
    from recon.tasks.restorations.varying import deblur_varying as deblur_varying
    from recon.tasks.result import Result as Result

_HOMES = {"Result": "result", "estimate_noise": "restorations.denoise", "estimate_psf": "restorations.deblur"}
_HOMES |= {task.function: f"restorations.{task.name}" for task in TASKS.values()}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"recon.tasks.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'recon.tasks' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
