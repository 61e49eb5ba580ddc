"""Make, parse, check and prepare point-spread functions."""

from recon.tasks.psf.bead import prepare
from recon.tasks.psf.given import normalized
from recon.tasks.psf.microscope import confocal, widefield
from recon.tasks.psf.resample import resampled
from recon.tasks.psf.shapes import airy, disk, gaussian, motion
from recon.tasks.psf.sizes import same_size, trimmed
from recon.tasks.psf.specs import MissingOptics, parse

__all__ = [
    "MissingOptics",
    "airy",
    "confocal",
    "disk",
    "gaussian",
    "motion",
    "normalized",
    "parse",
    "prepare",
    "resampled",
    "same_size",
    "trimmed",
    "widefield",
]
