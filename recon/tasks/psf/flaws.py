"""Tell a raw picture of a bead from a PSF that is ready for use."""

import numpy as np

from recon.tasks.psf.background import measure_background
from recon.tasks.psf.placement import far_offset, wrapped_axes
from recon.tasks.psf.sizes import support

_NARROWEST = 9  # in fewer pixels, a rough kernel cannot be told from noise
_HARMLESS = 0.05  # of the PSF's sum


def flaws(kernel: np.ndarray) -> list[str]:
    """What looks unprepared about a kernel that sums to one, as clauses for a warning."""
    if kernel.ndim < 2:
        return []
    found, light = [], kernel
    picture = kernel[support(kernel)]
    background = measure_background(picture) if min(picture.shape[-2:]) >= _NARROWEST else None
    if background and picture.max() > background.level + 6 * background.noise:
        light = np.where(kernel != 0, kernel - background.level - 3 * background.noise, 0)
        share = background.level * picture.size
        if abs(share) > _HARMLESS and abs(background.level) > background.noise:
            found.append(f"a background makes up {share:.0%} of it" if share > 0 else "its background is negative")
        elif 0.4 * background.noise * picture.size > _HARMLESS:  # the positive part of the noise
            found.append("it has a noise floor")
    if wrapped_axes(light):
        found.append("its peak is in the corner, not at size // 2")
    elif offset := far_offset(light):
        found.append(f"its light is {offset:.0f} pixels off centre")
    return found
