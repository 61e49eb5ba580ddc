"""A noise model as plain values, for JSON. Tile jobs store these, so the names of classes and fields must stay."""

from dataclasses import fields, is_dataclass
from typing import Any

from recon.noise.blurred import Blurred
from recon.noise.curves import Photons, ToneCurve
from recon.noise.gaussian import Gaussian
from recon.noise.sensor import Sensor
from recon.noise.whitening import Whitening

_KINDS = {kind.__name__: kind for kind in (Gaussian, Sensor, Blurred, Photons, ToneCurve, Whitening)}


def to_record(value: Any) -> Any:
    if is_dataclass(value):
        return {
            "kind": type(value).__name__,
            **{part.name: to_record(getattr(value, part.name)) for part in fields(value)},
        }
    return value


def from_record(record: Any) -> Any:
    if isinstance(record, dict):
        return _KINDS[record["kind"]](**{name: from_record(part) for name, part in record.items() if name != "kind"})
    return tuple(map(from_record, record)) if isinstance(record, list | tuple) else record
