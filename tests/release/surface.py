"""What programs, scripts and configs can rely on, read from whichever recon is on the path."""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import io
from unittest import mock

import yaml

from recon.app.cli import main

MODULES = (
    *("recon", "recon.tasks", "recon.priors", "recon.psf", "recon.functions", "recon.engine"),
    *("recon.engine.executors", "recon.io", "recon.cluster", "recon.operators", "operators", "recon.noise"),
)


def parameters(function):
    """The name, kind and default of each public parameter."""
    return [
        [name, entry.kind.name, None if entry.default is entry.empty else repr(entry.default)]
        for name, entry in inspect.signature(function).parameters.items()
        if not name.startswith("_")
    ]


def names():
    """Each public name and member of a public class, with its parameters if it can be called."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            own = inspect.isfunction(value.__init__ if inspect.isclass(value) else value)
            found[path] = parameters(value) if own else None
            for member, part in inspect.getmembers(value) if inspect.isclass(value) else ():
                if not member.startswith("_") and not hasattr(Exception, member):
                    found[f"{path}.{member}"] = parameters(part) if inspect.isfunction(part) else None
            for field in dataclasses.fields(value) if dataclasses.is_dataclass(value) else ():
                if not field.name.startswith("_"):
                    found[f"{path}.{field.name}"] = None
    return found


def flags(command):
    """Each flag of a command, with the number of values that it takes."""
    found = {}

    def print_help(parser):
        found.update({flag: action.nargs for action in parser._actions for flag in action.option_strings})

    with mock.patch.object(argparse.ArgumentParser, "print_help", print_help), contextlib.suppress(SystemExit):
        main([command, "--help"])
    return found


def _printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        assert main(["run", *words]) == 0
    return text.getvalue()


def config(*words):
    """Each dotted key, with its value."""
    flat = {}
    for key, value in yaml.safe_load(_printed(*words, "--show")).items():
        flat |= {f"{key}.{name}": item for name, item in value.items()} if isinstance(value, dict) else {key: value}
    return flat


def groups():
    return {group: choices.split(", ") for group, choices in yaml.safe_load(_printed("--list")).items()}
