"""The loop that trains a network, and that can be stopped and resumed."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from recon.io.atomic import atomic_path
from recon.training.muon import optimisers

Batch = tuple[Tensor, ...]

_FORMAT = 1  # of a checkpoint
_KEPT = ("steps", "seconds", "notes")
_WARM_UP = 50  # steps
_SAVE_EVERY = 10.0  # seconds


@dataclass(frozen=True)
class Lesson(Dataset[Any]):
    """What a network learns from."""

    #: The batches of a step, from its number alone, so that a resumed run draws what an unbroken one would.
    draw: Callable[[int], Sequence[Batch]]
    #: Of the network's ``forward`` and the tensors of one batch.
    loss: Callable[..., Tensor]
    #: The highest learning rates of Muon and of Adam, and the share of the run over which they fall to zero.
    rates: tuple[float, float]
    decay: float = 0.8

    def __getitem__(self, step: int) -> Sequence[Batch]:
        return self.draw(step)


class Length(NamedTuple):
    """A run ends at whichever of these it reaches first."""

    steps: float = float("inf")
    seconds: float = float("inf")


class Trainer:
    """It goes on from ``checkpoint`` if that exists. The network stays on its device."""

    def __init__(self, network: nn.Module, lesson: Lesson, length: Length, checkpoint: Path) -> None:
        self.network, self.lesson, self.length, self.checkpoint = network, lesson, length, checkpoint
        self._parameters, self._optimisers = list(network.parameters()), optimisers(network)
        self.steps, self.seconds = 0, 0.0
        #: The caller's own numbers and tensors, which are saved with the rest.
        self.notes: dict[str, Any] = {}
        if checkpoint.exists():
            self._load()

    @property
    def progress(self) -> float:
        """From 0 to 1."""
        return min(max(self.steps / self.length.steps, self.seconds / self.length.seconds), 1.0)

    def run(self, workers: int = 0, bfloat16: bool = False) -> Iterator[float]:
        """Take the remaining steps, and give the loss of each. ``workers`` are forked to draw the batches ahead."""
        device = self._parameters[0].device
        forward = torch.autocast(device.type, torch.bfloat16, enabled=bfloat16)(self.network.forward)
        drawn = self._drawn(workers)
        saved = self.seconds
        with ThreadPoolExecutor(initializer=one_core) as pool:
            while self.progress < 1:
                began = time.perf_counter()
                batches = [[tensor.to(device) for tensor in batch] for batch in next(drawn)]
                each = pool.map if len(batches) > 1 and device.type == "cpu" else map
                loss = self._descend(list(each(lambda batch: self._gradients(forward, batch), batches)))
                self.steps, self.seconds = self.steps + 1, self.seconds + time.perf_counter() - began
                if self.seconds - saved > _SAVE_EVERY:
                    self.save()
                    saved = self.seconds
                yield loss
        self.save()

    def _drawn(self, workers: int) -> Iterator[Sequence[Batch]]:
        if not workers:
            return map(self.lesson.draw, count(self.steps))
        steps = count(self.steps)
        return iter(DataLoader(self.lesson, None, sampler=steps, num_workers=workers, multiprocessing_context="fork"))

    def _gradients(self, forward: Callable[..., Any], batch: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """The loss, and its gradient for each parameter."""
        loss = self.lesson.loss(forward, *batch)
        return loss.detach(), *torch.autograd.grad(loss, self._parameters, materialize_grads=True)

    def _descend(self, found: list[tuple[Tensor, ...]]) -> float:
        """One step along the mean of the batches' gradients."""
        means = (torch.stack(parts).mean(0) for parts in zip(*found, strict=True))
        loss, *gradients = means if len(found) > 1 else found[0]
        for parameter, gradient in zip(self._parameters, gradients, strict=True):
            parameter.grad = torch.empty_like(parameter).copy_(gradient)  # fused Adam needs the same strides
        if not nn.utils.clip_grad_norm_(self._parameters, 1.0).isfinite():
            raise FloatingPointError(f"the gradient of training step {self.steps + 1} is not finite")
        share = min((self.steps + 1) / _WARM_UP, 1, (1 - self.progress) / self.lesson.decay)
        for optimiser, rate in zip(self._optimisers, self.lesson.rates, strict=True):
            optimiser.param_groups[0]["lr"] = rate * share
            optimiser.step()
        return float(loss)

    def save(self) -> None:
        states = [part.state_dict() for part in (self.network, *self._optimisers)]
        with atomic_path(self.checkpoint) as partial:
            torch.save({"format": _FORMAT, "states": states} | {name: getattr(self, name) for name in _KEPT}, partial)

    def _load(self) -> None:
        try:
            stored = torch.load(self.checkpoint, self._parameters[0].device, weights_only=True)
            version = stored["format"]
        except Exception as error:  # torch's reader raises whatever a damaged file leads it to
            raise ValueError(f"{self.checkpoint} is no checkpoint of training: delete it to begin again") from error
        if version > _FORMAT:
            raise ValueError(f"{self.checkpoint} was written by a later version of recon")
        vars(self).update({name: stored[name] for name in _KEPT})
        for part, state in zip((self.network, *self._optimisers), stored["states"], strict=True):
            part.load_state_dict(state)  # type: ignore[attr-defined]


def one_core() -> None:
    """For the calling thread. Small weights decay into denormal numbers, which are very slow."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
