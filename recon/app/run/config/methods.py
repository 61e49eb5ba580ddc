"""The methods that a run compares: recon with some settings, a baseline, or a user's own."""

import re
from dataclasses import asdict, dataclass, field
from operator import attrgetter
from typing import Any, Literal

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from recon.app.run.config.checks import check_baseline, check_label, settle
from recon.app.run.config.fractions import FRACTIONS, as_number
from recon.app.run.config.schema import Config, flatten
from recon.tasks.options.files import File
from recon.tasks.options.keywords import OPTIONS
from recon.tasks.options.values import nearest

# An option goes by its key, or by its name in Python. Those that name a file belong to the data.
_OPTIONS = {
    name: option.config_key
    for name, option in OPTIONS.items()
    if option.config_key and not isinstance(option.value, File)
}
_KEYS = {key for key in flatten(asdict(Config())) if key.startswith(("prior.", "solver."))} - {"solver.reference"}
_KEYS |= {*_OPTIONS.values(), "device", "edition"}
_OPTIONS["weights"] = "prior.weights"


@dataclass(frozen=True)
class Method:
    label: str
    kind: Literal["recon", "baseline", "own"]
    #: The run's config, with this method's changes.
    config: Config
    #: A baseline's name, and its options or the ``_target_`` of a user's method.
    name: str = ""
    arguments: dict[str, Any] = field(default_factory=dict)

    @property
    def folder(self) -> str:
        return re.sub(r"[^\w .,+=()-]|^\.|[. ]$", "_", self.label)


def methods_of(config: Config) -> list[Method]:
    """Those of ``methods``, or else recon alone, and then the ``baselines``."""
    if not isinstance(config.methods, dict | None):
        raise ValueError("methods must map labels to methods, as in methods: {Mine: {_target_: mine.Net}, Ours: {}}")
    found = [_method(str(label), entry, config) for label, entry in (config.methods or {}).items()]
    found = found or [Method("recon", "recon", config)]
    for name in config.baselines:
        label = name if name in ("zero_filling", "bicubic") else f"skimage_{name}"
        found.append(Method(label, "baseline", config, name, (config.baseline_options or {}).get(name, {})))
    folders: dict[str, Method] = {}
    for method in found:
        if (other := folders.setdefault(method.folder.casefold(), method)) is not method:
            raise ValueError(f"the methods {other.label!r} and {method.label!r} would share a folder; rename one")
    return found


def _method(label: str, entry: Any, config: Config) -> Method:
    check_label("a method", label, ("input", "truth"))
    entry = {"baseline": entry} if isinstance(entry, str) else {} if entry is None else entry
    try:
        if not isinstance(entry, dict):
            raise ValueError(f"give a _target_, a baseline's name or settings of recon, not {entry!r}")
        if "_target_" in entry:
            return Method(label, "own", config, arguments=entry)
        if "baseline" in entry:
            check_baseline(entry["baseline"], config)
            options = {key: value for key, value in entry.items() if key != "baseline"}
            return Method(label, "baseline", config, entry["baseline"], options)
        return Method(label, "recon", _changed(config, entry))
    except (ValueError, OmegaConfBaseException) as error:
        raise ValueError(f"methods.{label}: {str(error).splitlines()[0]}") from error


def _changed(config: Config, entry: dict[str, Any]) -> Config:
    changes: dict[str, Any] = {}
    for key, value in entry.items():
        if key in ("prior", "solver", "task") and isinstance(value, dict) and "_target_" not in value:
            changes |= {f"{key}.{name}": item for name, item in value.items()}
        else:
            changes["prior.object" if key == "prior" and isinstance(value, dict) else _OPTIONS.get(key, key)] = value
    if changes.keys() & {"prior.name", "prior.object"}:  # the run's weight is for the run's prior
        changes = {"prior.name": "auto", "prior.object": None, "prior.weight": None, "prior.weights": None} | changes
    tree = OmegaConf.structured(config)
    for key, value in changes.items():
        if key not in _KEYS:
            if key in flatten(asdict(config)) or key in ("task", "data", "degradation"):
                raise ValueError(f"{key} is the same for all methods; sweep over it with -m")
            known = [*_OPTIONS, *sorted(_KEYS), "_target_", "baseline"]
            raise ValueError(f"unknown setting {key!r}; did you mean {nearest(str(key), known)!r}?")
        group, _, name = key.rpartition(".")
        setattr(attrgetter(group)(tree) if group else tree, name, as_number(key, value) if key in FRACTIONS else value)
    changed = OmegaConf.to_object(tree)
    assert isinstance(changed, Config)
    return settle(changed, ".")
