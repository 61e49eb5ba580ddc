"""One training job: read the images, train, score, and write the weights."""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from recon.app.pages.page import printable
from recon.app.run.config.schema import flatten
from recon.app.run.results.folder import read_json, write, write_json
from recon.app.train.config import Job
from recon.app.train.material import Images
from recon.app.train.scores import scores
from recon.io.atomic import atomic_path, claimed
from recon.network.own_weights import OwnWeights
from recon.priors import Learned
from recon.tasks.inputs.devices import choose_device
from recon.training.fine_tuning import FineTuning

_FORMAT = 1  # of training.json
_MANIFEST, _CHECKPOINT, _WEIGHTS, _PICTURE = "training.json", "checkpoint.pt", "weights.npz", "before_after.png"
_MAY_CHANGE = ("minutes", "device", "data.download")
_NOTHING = 0.05  # dB
_LINE_EVERY = 15.0  # seconds, where there is no terminal for a bar


def train(job: Job, redo: bool) -> None:
    folder, config = job.folder, job.config
    device = choose_device(config.device, torch.device("cpu"))
    earlier = _earlier(job, redo)
    with _progress() as progress:
        images = Images.of(config, partial(progress.advance, progress.add_task("reading", total=1)))
        if earlier and earlier["images"] != images.digest:
            raise ValueError(f"the images have changed since the training in {folder} began; add --redo to start again")
        material, noise = images.measured(partial(progress.advance, progress.add_task("measuring", total=1)))
    folder.mkdir(parents=True, exist_ok=True)
    with claimed(folder / _WEIGHTS):
        if not earlier:
            for name in (_CHECKPOINT, _WEIGHTS, _PICTURE):
                (folder / name).unlink(missing_ok=True)
        manifest = {"format": _FORMAT, "config": job.settings(), "images": images.digest}
        write_json(folder / _MANIFEST, manifest)
        write(folder / "config.yaml", job.as_yaml())
        tuning = FineTuning(
            material.examples, material.held_out, 60 * job.minutes, folder / _CHECKPOINT, device, config.seed
        )
        _run(tuning, folder)
        with atomic_path(folder / _WEIGHTS) as path:
            OwnWeights.of(tuning.best, noise).write(path)
        psnr = scores(material.scored, Learned(folder / _WEIGHTS), config.device, folder / _PICTURE)
        names = list(dict.fromkeys(name for name, *_ in material.scored))
        write_json(folder / _MANIFEST, manifest | {"steps": tuning.trainer.steps, "held_out": names, "psnr": psnr})
    is_strip = material.scored[0][2] != slice(None)
    print(printable(f"Held out: {'the middle fifth of ' * is_strip}{', '.join(names)}"))
    _conclude(psnr, tuning.trainer.steps, folder / _WEIGHTS)
    if not noise.is_measured:
        message = f"recon cannot read this noise in the images, so these weights always take it as {noise.sigma:.3g}"
        print(f"note: {message}; pass --sigma for images on another scale", file=sys.stderr)


def _earlier(job: Job, redo: bool) -> dict[str, Any] | None:
    """What the folder says of the training that is to go on in it."""
    cure = "choose another folder with hydra.run.dir=DIR"
    for source in filter(None, (job.config.data.path, job.config.data.truth)):
        if Path(source).resolve() == job.folder.resolve():
            raise ValueError(f"the training would write into its own data, {source}; {cure}")
    if not (job.folder / _MANIFEST).exists():
        if found := [name for name in (_CHECKPOINT, _WEIGHTS, _PICTURE, "config.yaml") if (job.folder / name).exists()]:
            raise FileExistsError(f"{job.folder} holds no training, and its {found[0]} would be replaced; {cure}")
        return None
    if redo:
        return None
    manifest = read_json(job.folder / _MANIFEST, _FORMAT)
    before, now = flatten(manifest["config"]), flatten(job.settings())
    for key, value in before.items():
        if key not in _MAY_CHANGE and str(value) != str(now.get(key)):
            change = f"{key} was {value}, now {now.get(key)}"
            raise ValueError(f"{job.folder} holds a training with another config ({change}); add --redo, or {cure}")
    return manifest


def _progress() -> Progress:
    console = Console(stderr=True)
    columns = BarColumn(), TaskProgressColumn(), TextColumn("{task.description}")
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)


def _run(tuning: FineTuning, folder: Path) -> None:
    trainer = tuning.trainer
    if trainer.steps:
        print(f"Resuming after {trainer.steps} steps and {trainer.seconds / 60:.1f} minutes.", file=sys.stderr)
    with _progress() as progress:
        show = _shower(progress)
        try:
            for _ in tuning.run():
                show(trainer.progress, f"step {trainer.steps}, {tuning.gain:+.2f} dB on held-out patches")
        except KeyboardInterrupt:
            trainer.save()
            print(f"To continue, repeat the command with hydra.run.dir={folder}, and no --redo", file=sys.stderr)
            raise


def _shower(progress: Progress) -> Callable[[float, str], None]:
    bar, last = progress.add_task("", total=1), time.monotonic()

    def show(share: float, text: str) -> None:
        nonlocal last
        progress.update(bar, completed=share, description=text)
        if progress.disable and (share == 1 or time.monotonic() - last > _LINE_EVERY):
            print(f"{share:4.0%} {text}", file=sys.stderr, flush=True)
            last = time.monotonic()

    return show


def _conclude(psnr: dict[str, float], steps: int, weights: Path) -> None:
    gain = psnr["after"] - psnr["before"]
    print(f"PSNR of the input: {psnr['input']:.2f} dB")
    print(f"Before training:   {psnr['before']:.2f} dB")
    print(f"After training:    {psnr['after']:.2f} dB ({gain:+.2f}, in {steps} steps)")
    print(printable(f"Wrote {weights}, with {_PICTURE}"))
    if gain < _NOTHING:
        print("Nothing was gained: the shipped weights do as well here. More images or more minutes may help.")
    else:
        print(printable(f"Use it as in: recon denoise IN -o OUT --weights {weights}"))
