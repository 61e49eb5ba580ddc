"""Point-spread functions, as NumPy arrays of odd size that sum to one. Lengths are in pixels."""

from recon.tasks.psf import airy, disk, gaussian, motion, parse

__all__ = ["airy", "disk", "gaussian", "motion", "parse"]
