"""Every key of a run, with its type and default. The files in ``configs/`` only choose values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from recon.app.run.config.degradations import DEGRADATIONS
from recon.app.run.config.fractions import FRACTIONS
from recon.app.run.config.tasks import TASKS
from recon.tasks.options.keywords import OPTIONS
from recon.tasks.stored import editions

GROUPS = ("task", "data", "degradation", "prior", "solver", "experiment")
#: The key of each group that says what was chosen.
SELECTORS = {"task": "name", "data": "kind", "degradation": "noise", "prior": "name"}
# Only files inside the scikit-image wheel: its other samples are downloads.
_PHOTOGRAPHS = (
    *("astronaut.png", "brick.png", "camera.png", "cell.png", "chelsea.png", "coffee.png", "coins.png", "grass.png"),
    *("gravel.png", "hubble_deep_field.jpg", "ihc.png", "moon.png", "page.png", "retina.jpg", "rocket.jpg", "text.png"),
)
#: The file of each sample image; the volume is generated.
SAMPLES = {file.partition(".")[0]: file for file in _PHOTOGRAPHS} | {"blobs": ""}
Group = TypeVar("Group")

_ARGUMENTS = [argument for task in TASKS.values() for argument in task.arguments.values()]
#: The keys that the declarations of tasks, options and degradations give.
DECLARED = {key: option for option in (*_ARGUMENTS, *OPTIONS.values()) if (key := option.config_key)}
DECLARED |= {f"degradation.{key.name}": key for kind in DEGRADATIONS.values() for key in kind.keys}


class _Declared:
    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

        def __setattr__(self, name: str, value: Any) -> None: ...


def _with_declared_keys(group: str) -> Callable[[type[Group]], type[Group]]:
    def add(keys: type[Group]) -> type[Group]:
        for key, option in DECLARED.items():
            if key.startswith(f"{group}."):
                name, kind = key.removeprefix(f"{group}."), Any if key in FRACTIONS else option.value.annotation
                # None leaves an option to the degradation, or to the run's edition of the defaults.
                default = None if group == "task" and option not in _ARGUMENTS else option.default
                keys.__annotations__[name] = kind | None if default is None and kind is not Any else kind
                setattr(keys, name, field(default_factory=partial(list, default)) if type(default) is list else default)
        return keys

    return add


@dataclass
@_with_declared_keys("task")
class TaskConfig(_Declared):
    """The forward model, and what the method is told about the noise."""

    name: str = "denoise"


@dataclass
class DataConfig:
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
@_with_declared_keys("degradation")
class DegradationConfig(_Declared):
    """The noise added to simulated observations."""

    noise: str = "gaussian"
    stream: str = "image"


@dataclass
@_with_declared_keys("prior")
class PriorConfig(_Declared):
    object: Any = None
    weights: str | None = None


@dataclass
@_with_declared_keys("solver")
class SolverConfig(_Declared):
    """Keywords of ``recon.solve``. None leaves the choice to the task and the engine."""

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
class MetricsConfig:
    data_range: float = 1.0
    clip: bool = True
    round: bool = False
    border: int = 0
    shift: int = 0
    luminance: bool = False
    gaussian_ssim: bool = False
    custom: Any = None


@dataclass
class OutputConfig:
    format: str = "auto"
    gallery: int = 8
    columns: list[str] | None = None


@dataclass
class Config:
    task: TaskConfig = field(default_factory=TaskConfig)
    data: DataConfig = field(default_factory=DataConfig)
    degradation: DegradationConfig = field(default_factory=DegradationConfig)
    prior: PriorConfig = field(default_factory=PriorConfig)
    solver: SolverConfig = field(default_factory=SolverConfig)
    metrics: MetricsConfig = field(default_factory=MetricsConfig)
    output: OutputConfig = field(default_factory=OutputConfig)
    methods: Any = None
    baselines: list[str] = field(default_factory=list)
    baseline_options: Any = None
    track: list[str] = field(default_factory=list)
    seed: int = 0
    device: str = "auto"
    dtype: str = "float32"
    scheduler: str | None = None
    workers: int | None = None
    batch_size: int = 1
    edition: int = editions.CURRENT


def flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one mapping with dotted keys."""
    flat = {}
    for key, value in tree.items():
        if isinstance(value, dict) and value:
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def assign(node: Any, key: str, value: Any) -> None:
    """Set one of the keys that ``flatten`` gives. The label of a method may itself have dots."""
    parts = node if isinstance(node, dict) else vars(node)
    parent = max((name for name in parts if key.startswith(f"{name}.")), key=len, default=None)
    if parent is None:
        if key not in parts and "." in key:
            raise ValueError(f"there is a value for {key}, which this config does not have")
        parts[key] = value
        return
    if not parts[parent]:
        parts[parent] = {}
    assign(parts[parent], key.removeprefix(f"{parent}."), value)
