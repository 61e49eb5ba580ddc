"""What a file states about the microscope that made it."""

import math
from collections.abc import Mapping
from xml.etree import ElementTree

from recon.io.acquisition import channel_count
from recon.io.image import Image, pixel_size_in
from recon.io.units import MICROMETRES, unit_named

_IMMERSIONS = {"Air": 1.0, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.456, "Oil": 1.515}


def stated_optics(image: Image, channel: int = 0) -> dict[str, float]:
    """The values that ``recon.psf.parse`` can take from the file, for one channel. What it does not state is absent.

    "X", "Y" and "Z" are the voxel's sides in µm. A microscope's file may add "na", "index", "wavelength" and
    "excitation" in nm, and "pinhole" in Airy units. OME's "pinhole_size" is in µm, and cannot be turned into those
    without the magnification at the pinhole.
    """
    count = channel_count(image)
    if not 0 <= channel < count:
        raise ValueError(f"there is no channel {channel}: the image has {count}, counted from 0")
    fields = _of_channel(image, channel)
    if "ome_xml" in image.native:
        fields |= _fields(image.native["ome_xml"], channel)
    immersion = _IMMERSIONS.get(fields.get("Medium", "")) or _IMMERSIONS.get(fields.get("Immersion", ""), 0.0)
    values = {
        "na": _number(fields, "LensNA"),
        "index": _number(fields, "RefractiveIndex") or immersion,
        "wavelength": _length(fields, "EmissionWavelength", "nm"),
        "excitation": _length(fields, "ExcitationWavelength", "nm"),
        "pinhole_size": _length(fields, "PinholeSize", "µm"),
    }
    return voxel_size(image) | image.native.get("optics", {}) | {key: value for key, value in values.items() if value}


def is_confocal(image: Image) -> bool:
    modes = (_of_channel(image, channel).get("AcquisitionMode", "") for channel in range(channel_count(image)))
    return any("Confocal" in mode for mode in modes)


def _of_channel(image: Image, channel: int) -> dict[str, str]:
    kept = image.native.get("ome", {}).get("Channel", {})
    return {key: values[channel] for key, values in kept.items() if channel < len(values) and values[channel]}


def voxel_size(image: Image) -> dict[str, float]:
    """In µm. A resolution in dots per inch is about printing, not about the specimen."""
    return {} if image.unit == "inch" else pixel_size_in(image, "µm")


def _fields(xml: str, channel: int) -> dict[str, str]:
    """The attributes of the first image's objective, its settings and the channel."""
    root = ElementTree.fromstring(xml)
    image = root.findall("{*}Image")[0]
    settings = image.findall("{*}ObjectiveSettings")
    objectives = root.findall("{*}Instrument/{*}Objective")
    used = [lens for lens in objectives if settings and lens.get("ID") == settings[0].get("ID")]
    used = used or (objectives if len(objectives) == 1 else [])
    elements = used[:1] + settings + image.findall("{*}Pixels/{*}Channel")[channel : channel + 1]
    return {key: value for element in elements for key, value in element.attrib.items()}


def _number(fields: Mapping[str, str], key: str) -> float:
    """Zero for what is absent or unusable; writers put 0 or -1 for what they do not know."""
    try:
        value = float(fields.get(key, 0))
    except ValueError:
        return 0.0
    return value if 0 < value < math.inf else 0.0


def _length(fields: Mapping[str, str], key: str, unit: str) -> float:
    """In ``unit``, which is also OME's default for this key."""
    own = unit_named(fields.get(f"{key}Unit", unit))
    return _number(fields, key) * (MICROMETRES.get(own or "", 0.0) / MICROMETRES[unit])
