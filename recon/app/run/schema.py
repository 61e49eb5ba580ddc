"""Every key of a run, with its type and default. The files in ``configs/`` only choose values."""

from dataclasses import dataclass, field
from typing import Any

GROUPS = ("task", "data", "degradation", "prior", "solver", "experiment")


@dataclass
class Task:
    """The forward model, and what the method is told about the noise."""

    name: str = "denoise"
    psf: Any = None
    boundary: str = "unknown"
    missing: float = 0.7
    mask: str | None = None
    factor: int = 2
    grid: list[int] = field(default_factory=lambda: [2, 2])
    operator: Any = None
    spacing: list[float] | None = None
    noise: str | None = None
    sigma: float | None = None
    gain: float | None = None
    background: float | None = None
    bounds: list[float] | None = None


@dataclass
class Data:
    kind: str = "sample"
    path: str | None = None
    truth: str | None = None
    images: list[str] | None = None
    limit: int | None = None
    crop: int | None = None
    grey: bool = False
    name: str | None = None
    options: Any = None
    transform: Any = None
    download: bool = False


@dataclass
class Degradation:
    """The noise added to simulated observations."""

    noise: str = "gaussian"
    sigma: float | None = None
    peak: float = 200.0
    background: float = 0.0
    fraction: float = 0.2
    stream: str = "image"


@dataclass
class Prior:
    name: str = "auto"
    weight: Any = None  # a number, or a list with one for each prior of a sum
    strength: float = 1.0
    object: Any = None


@dataclass
class Solver:
    """Keywords of ``recon.solve``. None leaves the choice to the task and the engine."""

    tol: float = 1e-3
    max_iter: int | None = None
    method: str | None = None
    reference: str | None = None
    schedule: Any = None
    executor: Any = None
    geometry: str | None = None
    subspace: Any = None
    workers: int | None = None
    max_lag: int | None = None
    max_idle: int | None = None
    seed: int | None = None
    relaxation: Any = None
    primal_step: Any = None
    dual_step: Any = None
    balance: Any = None
    relative_error: float | None = None
    fuse: bool | None = None
    checkpoint: bool = False
    checkpoint_every: int | None = None


@dataclass
class Metrics:
    data_range: float = 1.0
    clip: bool = True
    border: int = 0
    luminance: bool = False
    gaussian_ssim: bool = False


@dataclass
class Output:
    format: str = "auto"
    gallery: int = 8


@dataclass
class Config:
    task: Task = field(default_factory=Task)
    data: Data = field(default_factory=Data)
    degradation: Degradation = field(default_factory=Degradation)
    prior: Prior = field(default_factory=Prior)
    solver: Solver = field(default_factory=Solver)
    metrics: Metrics = field(default_factory=Metrics)
    output: Output = field(default_factory=Output)
    baselines: list[str] = field(default_factory=list)
    baseline_options: Any = None
    seed: int = 0
    device: str = "auto"
    dtype: str = "float32"
    scheduler: str | None = None
    workers: int | None = None
    batch_size: int = 1


def flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one mapping with dotted keys."""
    flat = {}
    for key, value in tree.items():
        if isinstance(value, dict) and value:
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat
