"""The trained weights: arrays of float16 in .npz files, which are read without pickle and so run no code."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from importlib import resources
from typing import TypeVar

import numpy as np
import torch
from torch import nn

from recon.network.own_weights import OwnWeights
from recon.network.unrounded import Unrounded
from recon.operators.precision import products_are_rounded

Network = TypeVar("Network", bound=nn.Module)


def _shipped(kind: type[nn.Module]) -> dict[str, np.ndarray]:
    with (resources.files(__name__) / f"{kind.__name__.lower()}.npz").open("rb") as file, np.load(file) as arrays:
        return dict(arrays)


@lru_cache(maxsize=32)
@torch.inference_mode(False)
def _loaded(kind: type[nn.Module], device: torch.device, own: OwnWeights | None) -> nn.Module:
    with torch.device("meta"):  # or making it would draw from the caller's random numbers
        network = kind()
    arrays = _shipped(kind) if own is None else own.arrays
    weights = {name: torch.from_numpy(array.astype(np.float32)) for name, array in arrays.items()}
    for name, weight in weights.items():
        layout = torch.channels_last if weight.ndim == 4 else torch.contiguous_format
        weights[name] = weight.to(memory_format=layout).to(device)  # this waits, so any stream may read them
    network.requires_grad_(False).load_state_dict(weights, assign=True)
    return network


@contextmanager
def trained(
    kind: type[Network], device: torch.device, tracks: bool = False, own: OwnWeights | None = None
) -> Iterator[Network]:
    """A network with its weights, to be run in float32 and without gradients unless it ``tracks`` its input."""
    network = _loaded(kind, device, own)  # type: ignore[arg-type]
    may_round = device.type == "cuda" or products_are_rounded(next(network.parameters()))
    precision = Unrounded() if may_round else nullcontext()
    with torch.set_grad_enabled(tracks), torch.autocast(device.type, enabled=False), precision:
        yield network  # type: ignore[misc]
