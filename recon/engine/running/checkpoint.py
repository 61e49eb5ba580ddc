"""A run's state on disk: tensors and plain values in a ``torch.save`` archive, so loading runs no code."""

from __future__ import annotations

import os
import secrets
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.engine.primitives.block import Block
from recon.engine.running.stored import VERSION, pack, unpack, upgraded
from recon.problem import Problem

FORMAT = "recon-checkpoint"


def signature(problem: Problem, blocks: list[Block]) -> list[float]:
    """Numbers that change with the problem's data, operators and penalties: what each block makes of a fixed probe."""
    like, generator, numbers = problem.variables[0].start, np.random.RandomState(0), []

    def probe(shape: torch.Size) -> Tensor:
        return torch.tensor(generator.standard_normal(tuple(shape)), dtype=like.dtype, device="cpu").to(like.device)

    values = [probe(v.start.shape) for v in problem.variables] + [probe(term.shape) for term in problem.terms]
    for block in blocks:
        first = len(problem.variables) if block.is_variable else 0
        gathered = block.gather(tuple(values[first + other] for other in block.operators))
        found = block.graph_point(gathered, values[block.index], getattr(block.penalty, "fixed_step", None) or 1.0)
        numbers += [float(part.double().norm()) for part in (gathered, found.point, found.dual, found.point + gathered)]
    return numbers


class Checkpoint:
    """Saves and restores the parts of one run, which ``settings`` and ``numbers`` identify."""

    def __init__(self, settings: dict[str, Any], numbers: list[float], like: Tensor) -> None:
        self.settings, self.numbers, self.like = settings, numbers, like

    def save(self, path: Path, parts: dict[str, Any]) -> None:
        head = {"format": FORMAT, "version": VERSION, "settings": self.settings, "signature": self.numbers}
        partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
        try:
            with partial.open("wb") as file:
                torch.save(head | {"state": {name: pack(part) for name, part in parts.items()}}, file)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def load(self, path: Path, parts: dict[str, Any]) -> None:
        stored = read(path, self.like.device)
        for name, value in (dict.fromkeys(stored["settings"]) | self.settings).items():
            if stored["settings"].get(name) != value:
                raise ValueError(
                    f"{path} is from another run: its {name} is {stored['settings'].get(name)}, not {value}"
                )
        if not np.allclose(stored["signature"], self.numbers, rtol=100 * torch.finfo(self.like.dtype).eps, atol=0):
            raise ValueError(f"{path} is from another problem: its data, operators or penalties differ")
        state = upgraded(stored["state"], stored["version"])
        for name, part in parts.items():
            unpack(state[name], part)


def read(path: Path, device: torch.device | str = "cpu") -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"there is no checkpoint at {path}")
    try:
        stored = torch.load(path, map_location=device, weights_only=True)
    except Exception as error:
        raise ValueError(f"{path} is damaged, or is not a recon checkpoint") from error
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise ValueError(f"{path} is not a recon checkpoint")
    if stored.get("version") not in range(1, VERSION + 1):
        raise ValueError(f"{path} has format version {stored.get('version')}, and this recon reads {VERSION}: upgrade")
    return stored


def check_writable(path: Path) -> None:
    """Fail before the solve if ``path`` cannot take a checkpoint, or holds something else."""
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK) or path.is_dir():
        raise OSError(f"cannot write a checkpoint to {path}: it must be a file in an existing, writable folder")
    if path.exists() and path.stat().st_size:
        read(path)
