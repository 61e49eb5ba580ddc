"""The config of ``recon train``. Its data and degradation are those of a denoising run."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.types import RunMode
from omegaconf import OmegaConf

from recon.app.run.config.checks import settle
from recon.app.run.config.choices import as_meant
from recon.app.run.config.composition import literal, session, typed
from recon.app.run.config.schema import Config, DataConfig, DegradationConfig


@dataclass
class TrainConfig:
    data: DataConfig = field(default_factory=DataConfig)
    degradation: DegradationConfig = field(default_factory=DegradationConfig)
    minutes: float = 5.0
    seed: int = 0
    device: str = "auto"


@dataclass(frozen=True)
class Job:
    #: As a run would have it, so that the images are read and degraded in the same way.
    config: Config
    minutes: float
    folder: Path

    def settings(self) -> dict[str, Any]:
        config = self.config
        return asdict(TrainConfig(config.data, config.degradation, self.minutes, config.seed, config.device))

    def as_yaml(self) -> str:
        return OmegaConf.to_yaml(self.settings())


@contextmanager
def composed(words: Sequence[str], folders: Sequence[str]) -> Iterator[Job]:
    """Inside the block, the modules in the config folders can be imported."""
    overrides = [literal(word, sweep=False) for word in words]
    with session(folders, None, TrainConfig) as hydra:
        ConfigStore.instance().store("train_schema", TrainConfig)
        whole = hydra.compose_config("train", overrides, RunMode.RUN)
        own = typed(whole, TrainConfig)
        if not 0 < own.minutes < math.inf:
            raise ValueError(f"minutes must be positive, not {own.minutes}")
        config = Config(data=own.data, degradation=own.degradation, seed=own.seed, device=own.device)
        if own.data == DataConfig(images=own.data.images) and not any(word.startswith("data") for word in words):
            raise ValueError(
                "name the images with data.path=DIR, and their truths, if they are noisy, with data.truth=DIR"
            )
        config = settle(as_meant(config, overrides, os.getcwd()), os.getcwd())
        if config.data.kind == "degraded":
            raise ValueError("training needs a truth: give data.truth, or clean images and a degradation")
        yield Job(config, own.minutes, Path(whole.hydra.run.dir).expanduser())
