"""From the command line to typed configs, through Hydra, with its errors put in one line."""

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

from hydra import version
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException

from recon.app.run.config.checks import prior_names
from recon.app.run.config.degradations import DEGRADATIONS
from recon.app.run.config.fractions import FRACTIONS, as_number, is_fraction
from recon.app.run.config.modules import importable
from recon.app.run.config.schema import DECLARED, GROUPS, Config, flatten
from recon.app.run.config.sources import UserFolder, read_experiment, shipped_folder
from recon.app.run.config.tasks import TASKS
from recon.tasks.options.files import File
from recon.tasks.options.values import nearest

PRIMARY = "recon"
_PATHS = (
    "data.path",
    "data.truth",
    "prior.weights",
    *(key for key, option in DECLARED.items() if isinstance(option.value, File)),
    "solver.reference",
    "hydra.run.dir",
    "hydra.sweep.dir",
    "scheduler",
)
Schema = TypeVar("Schema")


def _declared_choices() -> Iterator[tuple[str, str, dict[str, str]]]:
    """The group, name and content of each choice that needs no file."""
    yield from (("task", name, {"name": name}) for name in TASKS)
    yield from (("degradation", name, {"noise": name}) for name in DEGRADATIONS)
    yield from (("prior", name, {"name": name}) for name in prior_names())


@contextlib.contextmanager
def session(folders: Sequence[str], experiment: str | None, schema: type = Config) -> Iterator[Hydra]:
    """Hydra without ``hydra.main``, whose parser fails on Python 3.14 and whose errors are tracebacks."""
    version.setbase("1.3")
    Plugins.instance().register(UserFolder)
    store = ConfigStore.instance()
    store.store("recon_schema", Config)
    choices = list(_declared_choices())
    for group, name, content in choices:
        store.store(name, content, group=group)
    if experiment:
        store.store("from_file", read_experiment(Path(experiment)), group="experiment", package="_global_")
    search = create_config_search_path(f"file://{shipped_folder()}")
    for folder in folders:
        if not os.path.isdir(folder):
            raise FileNotFoundError(f"the config folder {folder} does not exist")
        search.prepend("command-line", f"user://{os.path.abspath(folder)}")
    # A config folder, or the folder of an experiment file, may hold the modules that `_target_` names.
    homes = [os.path.abspath(folder) for folder in folders]
    homes += [os.path.dirname(os.path.abspath(experiment))] if experiment else []
    try:
        with importable(homes):
            yield Hydra.create_main_hydra2("recon", search)
    except (HydraException, OmegaConfBaseException) as error:
        raise ValueError(_explain(error, list(flatten(asdict(schema()))))) from error
    finally:
        GlobalHydra.instance().clear()
        store.repo.get("experiment", {}).pop("from_file.yaml", None)
        for group, name, _ in choices:
            store.repo[group].pop(f"{name}.yaml", None)


def literal(override: str, sweep: bool) -> str:
    """Rewrite one override so that Hydra's grammar takes it as the user meant it."""
    key, equals, value = override.partition("=")
    if not equals:
        if key.startswith("~"):
            return override
        raise ValueError(f"{override!r} is neither KEY=VALUE nor a .yaml file")
    if key.lstrip("+") in GROUPS:
        return f"{key.lstrip('+')}={value}"
    if _is_free_form(key):
        return f"++{override}"
    if key.lstrip("+") in _PATHS and value not in ("", "null"):
        # Unquoted, 2024_01 is a number, and a comma, a bracket or an accent is a syntax error.
        exists = os.path.exists(os.path.expanduser(value))
        swept = sweep and not key.startswith("hydra.") and "," in value
        if exists or value[0] not in "'\"[":
            # A comma before a bare number belongs to a spec such as motion:15,30.
            comma = r",(?![-\d.]+(?:,|$))" if key == "task.psf" else ","
            parts = re.split(comma, value) if swept and not exists else [value]
            return f"{key}={','.join(QuotedString(part, Quote.single).with_quotes() for part in parts)}"
    return override


def jobs(hydra: Hydra, overrides: list[str], sweep: bool) -> tuple[Path, bool, list[DictConfig]]:
    """The output folder, whether this is a sweep, and each job's config if the sweeper lets it be known beforehand."""
    if not sweep:
        single = hydra.compose_config(PRIMARY, overrides, RunMode.RUN)
        if single.hydra.mode != RunMode.MULTIRUN:
            HydraConfig.instance().set_config(single)  # for ${hydra:...} in a value
            return Path(single.hydra.run.dir).expanduser(), False, [single]
    whole = hydra.compose_config(PRIMARY, overrides, RunMode.MULTIRUN)
    HydraConfig.instance().set_config(whole)
    # In a sweep, hydra.run.dir means nothing to Hydra, but the user can only have meant this.
    keys = [override.partition("=")[0] for override in overrides]
    named = "hydra.run.dir" in keys and "hydra.sweep.dir" not in keys
    folder = Path(whole.hydra.run.dir if named else whole.hydra.sweep.dir).expanduser()
    if not whole.hydra.sweeper._target_.endswith("BasicSweeper"):
        return folder, True, []
    listed = [f"{key}={value}" for key, value in (whole.hydra.sweeper.params or {}).items()]
    parser = OverridesParser.create(config_loader=hydra.config_loader)
    written: Any = OmegaConf.to_container(whole.hydra.overrides.task)  # each job resolves its own ${...}
    [batch] = BasicSweeper.split_arguments(parser.parse_overrides([*listed, *written]), None)
    composed = [hydra.config_loader.load_sweep_config(whole, list(job)) for job in batch]
    for number, job in enumerate(composed):
        job.hydra.job.id = job.hydra.job.num = number
    return folder, True, composed


def typed(composed: DictConfig, schema: type[Schema]) -> Schema:
    """Checks against the schema once more, because ``+key=value`` gets past it."""
    plain: Any = OmegaConf.to_container(OmegaConf.masked_copy(composed, [str(k) for k in composed if k != "hydra"]))
    tree = OmegaConf.merge(OmegaConf.structured(schema), plain)
    for key in FRACTIONS:  # before the other keys, which may refer to these
        if (value := OmegaConf.select(tree, key)) is not None:
            OmegaConf.update(tree, key, as_number(key, value))
    config = OmegaConf.to_object(tree)
    assert isinstance(config, schema)
    return config


def spelled(composed: DictConfig) -> dict[str, str]:
    """The levels that were written as fractions, for tables to show them so."""
    return {key: value for key in FRACTIONS if is_fraction(value := OmegaConf.select(composed, key))}


def interpolated(composed: DictConfig) -> list[str]:
    """The keys whose values refer to other keys."""
    written: Any = OmegaConf.to_container(composed)
    return [key for key, value in flatten(written).items() if "${" in str(value) and not key.startswith("hydra.")]


def _is_free_form(key: str) -> bool:
    """Whether the key lies inside a value, such as ``data.options``, whose own keys the schema does not list."""
    node: Any = Config
    for part in key.split(".")[:-1]:
        node = {entry.name: entry.type for entry in fields(node)}.get(part)
        if not is_dataclass(node):
            return node is Any
    return False


def _explain(error: BaseException, keys: list[str]) -> str:
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        options = [option for option in error.options or [] if option != "from_file"]
        if options:
            return f"unknown {group} {name!r}; did you mean {nearest(name, options)!r}? Choices: {', '.join(options)}"
        return f"there is no config {error.missing_cfg_file!r}; give its folder with --config-dir"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}; put a value with special characters in quotes, as \"key='value'\""
    if "Ambiguous value" in str(error) or "requires --multirun" in str(error):
        return f"{str(error).splitlines()[0]}; add -m to sweep, write a list as key=[a,b] and a decimal as 0.5"
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, OmegaConfBaseException):
        cause = cause.__cause__ or cause.__context__
    if cause is None:
        if found := re.search(r"Could not override '([^']+)'", str(error)):
            return _unknown_key(found[1], keys)
        return str(error)
    key = str(cause.full_key or "")
    if isinstance(cause, ConfigAttributeError | ConfigKeyError) and not key.startswith("hydra."):
        found = re.search(r"Could not override '([^']+)'", str(error))
        return _unknown_key(found[1] if found else key, keys)
    if "is not Optional" in str(cause) or "Incompatible value 'None'" in str(cause):
        return f"{key} has no value; give it one, or leave the key out"
    return f"{key}: {str(cause).splitlines()[0]}" if key else f"{error}: {cause}".lstrip(": ")


def _unknown_key(key: str, keys: list[str]) -> str:
    if key in ("degradation._target_", "prior._target_"):
        return f"unknown key {key!r}; did you mean {key.replace('.', '.object.')!r}, with its arguments beside it?"
    others = [*keys, *{known.partition(".")[0] for known in keys}.intersection(GROUPS), "experiment", "hydra.run.dir"]
    same_name = [known for known in keys if known.endswith("." + key.rpartition(".")[2])]
    return f"unknown key {key!r}; did you mean {nearest(key, same_name or others)!r}?"
