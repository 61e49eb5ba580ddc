"""Fine-tune the shipped denoiser, and keep the weights that do best on the part that is held out."""

import copy
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from recon.network.denoiser import Denoiser
from recon.network.weights import trained
from recon.training.examples import Example
from recon.training.loop import Length, Lesson, Trainer
from recon.training.patches import Patches, loss

_RATES = (0.003, 0.0003)
_BATCH = {"cpu": 8, "cuda": 32}
_CHECKED, _CHECK_EVERY = 128, 50  # held-out patches, and steps


class FineTuning:
    """It goes on from ``checkpoint`` if that exists."""

    def __init__(
        self,
        examples: Sequence[Example],
        held_out: Sequence[Example],
        seconds: float,
        checkpoint: Path,
        device: torch.device,
        seed: int,
    ) -> None:
        with trained(Denoiser, torch.device("cpu")) as shipped:
            self._network = copy.deepcopy(shipped)
        self._network.to(device).requires_grad_(True)
        patches, count = Patches(examples), _BATCH.get(device.type, _BATCH["cpu"])
        lesson = Lesson(lambda step: [patches.batch(np.random.default_rng([seed, step]), count)], loss, _RATES)
        self._held_out = [part.to(device) for part in Patches(held_out).batch(np.random.default_rng(seed), _CHECKED)]
        self.trainer = Trainer(self._network, lesson, Length(seconds=seconds), checkpoint)
        if not self.trainer.notes:
            self._check()

    def run(self) -> Iterator[None]:
        """Pauses after each step."""
        for _ in self.trainer.run():
            if self.trainer.steps % _CHECK_EVERY == 0 or self.trainer.progress == 1:
                self._check()
            yield

    @property
    def gain(self) -> float:
        """Of the best weights so far over the shipped ones, in dB, on held-out patches."""
        return float(10 * np.log10(self.trainer.notes["first"] / self.trainer.notes["least"]))

    @property
    def best(self) -> dict[str, np.ndarray]:
        return {name: weight.cpu().numpy() for name, weight in self.trainer.notes["weights"].items()}

    def _check(self) -> None:
        """A few images are soon learned by heart, so the last weights need not be the best."""
        error, notes = self._error(), self.trainer.notes
        notes.setdefault("first", error)
        if error <= notes.get("least", error):
            notes |= {"least": error, "weights": {name: x.clone() for name, x in self._network.state_dict().items()}}

    @torch.no_grad()
    def _error(self) -> float:
        def squares(x: Tensor, y: Tensor, sigma: Tensor, bands: Tensor, grey: Tensor) -> Tensor:
            error = y - self._network(y, sigma, bands) - x
            return error.mean(1, keepdim=True).where(grey.view(-1, 1, 1, 1), error).square().mean()

        return float(sum(map(squares, *(part.split(32) for part in self._held_out)))) + 1e-30
