"""Restoration tasks. Each builds a ``Problem`` for the one engine."""

from recon.tasks.api import (
    deblur,
    deblur_frames,
    deblur_varying,
    denoise,
    estimate_noise,
    inpaint,
    restore,
    super_resolve,
)
from recon.tasks.result import Result

__all__ = [
    "Result",
    "deblur",
    "deblur_frames",
    "deblur_varying",
    "denoise",
    "estimate_noise",
    "inpaint",
    "restore",
    "super_resolve",
]
