"""The record of what was measured of one image, and its form as plain values for checkpoints and tile jobs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

from recon.noise import NOISES, Noise, Sensor
from recon.noise.blurred import Blurred
from recon.noise.components import Components
from recon.noise.curves import Photons, ToneCurve
from recon.noise.field import Box, Field
from recon.noise.whitening import Whitening


@dataclass(frozen=True)
class Calibration:
    """In the image's own units. Models are solved on (image − offset) / scale."""

    offset: float
    scale: float
    #: The noise that the data term allows for. Its ``sigma`` is None if the model needs none.
    noise: Noise
    #: The value above which the image has only a few extreme pixels, such as stars.
    extreme: float = math.inf
    #: Under a blur, ``noise`` without the model error. Outliers are judged against it.
    sensor: Noise | None = None
    #: Whether hot pixels and overlaid print are left out, and stars bounded by their sky.
    robust: bool = False
    #: The value at which pixels are clipped, and the least value that the scene can have.
    saturation: float | None = None
    floor: float = -math.inf
    #: The PSF row by row, if it was estimated from the image.
    psf: tuple[tuple[float, ...], ...] | None = None
    #: Whether the image is plainly sharper than its PSF allows, so that the PSF cannot tell hot pixels from stars.
    is_sharper: bool = False
    #: Whether a bounded scene is given the light of the data afterwards. A weight that is given states a problem.
    keeps_light: bool = False
    #: Whether the image is a blurred plane for the deblurring network: not sparse, as print and stars are.
    suits_network: bool = False
    #: The principal components of the channels, if there are several and the prior uses them.
    components: Components | None = None
    #: Which of "no_data" and "ground" are looked for, and returned as they are.
    blanks: tuple[str, ...] = ()

    def in_model_units(self, noise: Noise) -> Noise:
        """A model of this image's noise, for the normalised image."""
        return noise.rescaled(self.offset, self.scale)

    def within(self, box: Box) -> "Calibration":
        """For a part of the frame."""
        return replace(self, noise=self.noise.within(box), sensor=self.sensor and self.sensor.within(box))


# The names of these classes and of their fields are a stored format. A new field needs a default.
_CLASSES: list[type] = [Calibration, *NOISES.values(), Sensor, Blurred, Photons, ToneCurve, Field, Whitening]
_CLASSES.append(Components)
_KINDS = {kind.__name__: kind for kind in _CLASSES}


def to_record(value: Any) -> Any:
    """``value`` for JSON, with a mapping in place of each calibration and noise model."""
    if is_dataclass(value):
        value = {"kind": type(value).__name__} | {part.name: getattr(value, part.name) for part in fields(value)}
    if isinstance(value, Mapping):
        return {name: to_record(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(to_record, value))
    return value.tolist() if hasattr(value, "tolist") else value


def from_record(record: Any) -> Any:
    """The inverse of ``to_record``, with tuples for lists. It raises ``KeyError`` for a user's own class."""
    if isinstance(record, dict):
        parts = {name: from_record(part) for name, part in record.items() if name != "kind"}
        return _KINDS[record["kind"]](**parts) if "kind" in record else parts
    return tuple(map(from_record, record)) if isinstance(record, list) else record
