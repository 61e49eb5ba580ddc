"""From a config to the keywords of its task."""

from dataclasses import asdict
from operator import attrgetter
from typing import Any

from recon.app.run.config.checks import simulated, solves_on_dask
from recon.app.run.config.degradations import DEGRADATIONS
from recon.app.run.config.objects import build
from recon.app.run.config.schema import DECLARED, Config
from recon.app.run.config.tasks import TASKS
from recon.tasks.options.files import File, PsfFile
from recon.tasks.options.keywords import options_of
from recon.tasks.options.values import Value
from recon.tasks.stored.editions import with_former_defaults


def degradation_keys(config: Config) -> dict[str, Any]:
    return {key.name: getattr(config.degradation, key.name) for key in DEGRADATIONS[config.degradation.noise].keys}


def files(config: Config) -> dict[str, Any]:
    """What the files hold that the task's arguments and options name. PSFs are read for each number of axes."""
    return {
        name: option.value.load(text)
        for name, option in TASKS[config.task.name].options.items()
        if isinstance(option.value, File) and not isinstance(option.value, PsfFile) and option.config_key
        if (text := attrgetter(option.config_key)(config)) is not None
    }


def keywords(config: Config) -> dict[str, Any]:
    """The options, but for those that name a file, which each case has.

    Users' objects are built afresh, so that no image inherits state from another.
    """
    given = {}
    for name, option in options_of(config.task.name).items():
        if (key := option.config_key) is not None and not isinstance(option.value, File):
            # A key of `task` is None until it is set. The others show their default.
            unset = None if key.startswith("task.") else option.default
            if (value := attrgetter(key)(config)) != unset:
                given[name] = build(key, value) if type(option.value) is Value else value
    if config.prior.object is not None:
        given["prior"] = build("prior.object", config.prior.object)
    if config.prior.weights is not None:
        from recon.priors.weights import with_weights  # torch is slow to import

        given["prior"] = with_weights(given.get("prior", "auto"), config.prior.weights)
    told = DEGRADATIONS[config.degradation.noise].told(**degradation_keys(config)) if simulated(config) else {}
    if given.get("noise") not in (None, told.get("noise")):
        told = {}
    own = {"checkpoint", "reference", *(key.removeprefix("solver.") for key in DECLARED)}
    solver = {key: value for key, value in asdict(config.solver).items() if key not in own and value is not None}
    return {
        **with_former_defaults(config.task.name, config.edition, told | given),
        "device": "cpu" if config.device == "auto" and solves_on_dask(config) else config.device,
        "solver": {key: build(f"solver.{key}", value) for key, value in solver.items()},
    }
