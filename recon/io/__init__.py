"""Read and write image files, PSFs and masks, keeping what the file says about its pixels."""

from recon.io.atomic import atomic_path
from recon.io.formats import list_images
from recon.io.image import Image
from recon.io.read import read_image, read_mask, read_psf
from recon.io.write import write_image

__all__ = ["Image", "atomic_path", "list_images", "read_image", "read_mask", "read_psf", "write_image"]
