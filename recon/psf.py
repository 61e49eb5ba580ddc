"""Point-spread functions, as NumPy arrays of odd size that sum to one. A shape's lengths are in pixels."""

from recon.tasks.psf import airy, confocal, disk, gaussian, motion, parse, prepare, widefield

__all__ = ["airy", "confocal", "disk", "gaussian", "motion", "parse", "prepare", "widefield"]
