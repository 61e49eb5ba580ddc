"""Train one of recon's networks. Run the same command again to resume it.

python -m experiments.training denoiser PHOTOGRAPHS
"""

import argparse
from importlib import import_module
from pathlib import Path

import numpy as np
import torch

from experiments.training.scenes import Scenes
from recon.io.atomic import atomic_path
from recon.training.loop import Batch, Length, Lesson, Trainer, one_core

#: The module with each network's ``NETWORK``, ``STEPS``, ``RATES``, ``DRAWINGS``, ``batch`` and ``loss``. It may have
#: its own ``DECAY``, and ``PARTS``: the keywords of several batches, whose losses are averaged.
_LESSONS = {"denoiser": "removing", "estimator": "reading", "deblurrer": "deblurring", "mismatch": "doubting"}
_PRINT_EVERY = 250  # steps


def train(given: argparse.Namespace) -> Path:
    module = import_module(f"experiments.training.{_LESSONS[given.network]}")
    steps, seed = given.steps or module.STEPS, given.seed
    torch.manual_seed(seed)
    network = module.NETWORK().to(memory_format=torch.channels_last)
    if given.start is not None:
        with np.load(given.start) as arrays:
            network.load_state_dict({key: torch.from_numpy(array) for key, array in arrays.items()}, strict=False)
    scenes = Scenes(given.photographs, np.random.default_rng(seed), given.drawings, module.DRAWINGS)

    def draw(step: int) -> list[Batch]:
        parts: tuple[dict[str, int], ...] = getattr(module, "PARTS", ({},))
        return [
            module.batch(scenes, np.random.default_rng([seed, step, index]), step / steps, given.batch, **keywords)
            for index, keywords in enumerate(parts)
        ]

    given.out.mkdir(parents=True, exist_ok=True)
    lesson = Lesson(draw, module.loss, module.RATES, getattr(module, "DECAY", Lesson.decay))
    trainer, losses = Trainer(network.to(given.device), lesson, Length(steps), given.out / f"{given.network}.pt"), []
    for loss in trainer.run(given.workers, given.bfloat16):
        losses.append(loss)
        if trainer.steps % _PRINT_EVERY == 0 or trainer.steps == steps:
            mean = np.mean(losses[-_PRINT_EVERY:])
            print(f"step {trainer.steps} of {steps}, {trainer.seconds:.0f} s: loss {mean:.4f}", flush=True)
    with atomic_path(weights := given.out / f"{given.network}.npz") as partial, partial.open("wb") as file:
        np.savez_compressed(file, **{key: value.half().cpu().numpy() for key, value in network.state_dict().items()})
    return weights


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("network", choices=_LESSONS)
    parser.add_argument("photographs", type=Path, help="a folder of clean photographs, of 256 pixels a side or more")
    parser.add_argument("--out", type=Path, default=Path("outputs/training"), help="for the weights and checkpoints")
    parser.add_argument("--steps", type=int, help="default: as for the weights that ship")
    parser.add_argument("--batch", type=int, default=1, help="a factor on the size of each batch")
    parser.add_argument("--drawings", type=int, default=2500, help="how many pictures to draw")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--workers", type=int, default=0, help="processes that draw the examples")
    parser.add_argument("--bfloat16", action="store_true", help="quicker on a CPU that has such instructions")
    parser.add_argument("--start", type=Path, help="a file of weights to go on from; other layers begin at random")
    return parser


if __name__ == "__main__":
    one_core()
    torch.backends.cudnn.allow_tf32 = False  # rounding would look like noise
    print(train(parser().parse_args()))
