"""Image recovery in PyTorch. Names load on first use, so that ``recon --help`` never imports torch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from recon import cgroups as _cgroups  # noqa: F401
from recon.kernels import forks as _forks  # noqa: F401

if TYPE_CHECKING:
    from recon.engine import Solution, solve
    from recon.problem import Problem, Term, Variable
    from recon.tasks import (
        Result,
        deblur,
        deblur_frames,
        deblur_varying,
        denoise,
        estimate_noise,
        estimate_psf,
        inpaint,
        restore,
        super_resolve,
    )

__version__ = "0.3.0"
__all__ = [
    "Problem",
    "Result",
    "Solution",
    "Term",
    "Variable",
    "deblur",
    "deblur_frames",
    "deblur_varying",
    "denoise",
    "estimate_noise",
    "estimate_psf",
    "inpaint",
    "restore",
    "solve",
    "super_resolve",
]

_HOMES = {"Problem": "problem", "Term": "problem", "Variable": "problem", "Solution": "engine", "solve": "engine"}
_MODULES = ("engine", "functions", "io", "noise", "operators", "priors", "psf", "tasks")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"recon.{name}")
    if name in _HOMES or name in import_module("recon.tasks").__all__:
        return getattr(import_module(f"recon.{_HOMES.get(name, 'tasks')}"), name)
    raise AttributeError(f"module 'recon' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
