"""What a checkpoint holds of each part of a run, as tensors and plain values."""

from __future__ import annotations

from functools import reduce
from operator import attrgetter
from typing import Any

import numpy as np
import torch

from recon.engine.geometry.balance import Balance
from recon.engine.iterations.algorithm_3_4 import Fejer
from recon.engine.iterations.ordered import Ordered
from recon.engine.iterations.reduced import Reduced
from recon.engine.iterations.term_state import TermState
from recon.engine.primitives.block import GraphPoint
from recon.engine.running.control import Control
from recon.engine.running.loop import Loop
from recon.engine.stopping.monitor import Monitor

VERSION = 3

#: For each class, {key in the file: attribute}. An attribute may be renamed or moved freely. The keys are the format:
#: to change them, raise ``VERSION`` and go on reading the old ones.
FIELDS: dict[type, dict[str, str]] = {
    Loop: {"n": "n", "rows": "rows"},
    Control: {"joined": "joined", "steps": "steps"},
    Fejer: {"_parts": "current", "_points": "graph_points", "_start": "origin", "_residuals": "squares"},
    Ordered: {"current": "current", "points": "graph_points", "images": "images"},
    Reduced: {"_primal": "primal", "sweeps": "states"},
    TermState: {"coordinate": "coordinate", "held": "coordinate_rho", "known_image": "known_image"},
    Balance: {
        "weights": "weights",
        "_next": "next_update",
        "_last": "last_samples",
        "_lowest": "lowest",
        "_floor": "floor",
        "_ceiling": "ceiling",
        "first_weights": "first_weights",
        "first_residuals": "first_residuals",
    },
    Monitor: {
        "_next": "next_check",
        "done": "done",
        "stalled": "stalled",
        "certified": "certified",
        "error": "error",
        "gap": "gap",
        "primal_residual": "primal_residual",
        "dual_residual": "dual_residual",
        "age": "estimator.age",
        "_times": "estimator.times",
        "_speeds": "estimator.speeds",
        "drifts": "estimator.drifts",
        "samples": "estimator.samples",
        "_lengths": "estimator.lengths",
        "_snapshot": "estimator.snapshot",
        "_largest": "estimator.largest",
        "_quiet": "estimator.quiet_checks",
        "_bound": "certifier.bound",
        "_bounded": "certifier.bound_at",
        "_estimated": "certifier.passing_since",
        "frozen": "answers.kept",
    },
}


def upgraded(state: dict[str, Any], version: int) -> dict[str, Any]:
    """The state of a checkpoint in today's format."""
    monitor, balance = state["monitor"]["object"], state["balance"]["object"]
    if version < 2:  # it has no drifts, and its speeds bound them
        monitor |= {"drifts": monitor["_speeds"], "samples": []}
    if version < 3:  # its first residuals are unknown, and limit nothing
        unknown = np.full((2, len(monitor["done"]["array"])), np.inf)
        balance |= {"first_weights": balance["weights"], "first_residuals": pack(unknown)}
    return state


def _fields(part: Any) -> dict[str, str]:
    for kind in type(part).__mro__:
        if kind in FIELDS:
            return FIELDS[kind]
    return {}


def pack(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"array": torch.tensor(value, device="cpu")}
    if isinstance(value, GraphPoint):
        return {"point": [value.point, value.dual, list(value.pushed)]}
    if isinstance(value, dict) and set(map(type, value.values())) <= {int}:
        return {"dict": value}  # a step of the record, which may be long and is stored once if it repeats
    if isinstance(value, dict):
        return {"dict": {key: pack(item) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [pack(item) for item in value]
    if fields := _fields(value):
        return {"object": {key: pack(attrgetter(path)(value)) for key, path in fields.items()}}
    return value


def unpack(stored: Any, into: Any = None) -> Any:
    """The value that ``pack`` took. A part of a run is not made anew: ``into`` gets its attributes."""
    if isinstance(stored, list):
        targets = into if isinstance(into, list) and len(into) == len(stored) else [None] * len(stored)
        return [unpack(item, target) for item, target in zip(stored, targets, strict=True)]
    if not isinstance(stored, dict):
        return stored
    ((kind, content),) = stored.items()
    if kind == "object":
        for key, path in _fields(into).items():
            *owners, name = path.split(".")
            owner = reduce(getattr, owners, into)
            setattr(owner, name, unpack(content[key], getattr(owner, name)))
        return into
    if kind == "array":
        return content.cpu().numpy()
    if kind == "point":
        return GraphPoint(content[0], content[1], tuple(content[2]))
    return {key: unpack(item) for key, item in content.items()}
