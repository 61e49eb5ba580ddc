"""Which device a task runs on, and how much memory it has."""

from typing import Any

import torch

from recon import cluster


def named_device(device: Any) -> torch.device:
    """The device of that name, whether or not this machine has it."""
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"unknown device {device!r}: choose from auto, cpu, cuda") from None
    if chosen.type == "mps":
        raise ValueError("device 'mps' is not supported, since it has no float64: choose from auto, cpu, cuda")
    return chosen


def choose_device(device: Any, own: torch.device) -> torch.device:
    """The device that the option names, for an input that lies on ``own``."""
    if device is None or (device == "auto" and not (own.type == "cpu" and torch.cuda.is_available())):
        return own
    chosen = named_device("cuda" if device == "auto" else device)
    if chosen.type == "cuda":
        count, seat = torch.cuda.device_count(), cluster.seat.get()
        if (chosen.index or 0) >= count:
            raise ValueError(
                f"device={device!r} was asked for, but PyTorch finds no such CUDA device; use 'cpu' or 'auto'"
            )
        return chosen if chosen.index is not None or seat is None else torch.device("cuda", seat % count)
    if chosen.type not in ("cpu", getattr(torch.accelerator.current_accelerator(check_available=True), "type", None)):
        raise ValueError(f"device={device!r} was asked for, but PyTorch finds none; choose from auto, cpu, cuda")
    return chosen


def free_memory(device: torch.device) -> int:
    """The bytes that tensors on a CUDA device can still take, with those that torch holds in reserve."""
    return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
