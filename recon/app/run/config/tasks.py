"""The tasks of a run: the library's, and ``problem``, which solves a user's own model."""

from collections import ChainMap
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from recon.tasks.options import tasks, values
from recon.tasks.options.keywords import OPTIONS
from recon.tasks.options.option import Option

#: What ``track=`` can record.
TRACKED = ("objective", "psnr", "distance")


class Builder(values.Value):
    """A ``_target_`` that is called later, with the image before its other arguments."""

    def check(self, value: Any, what: str) -> None:
        if not isinstance(value, Mapping) or "_target_" not in value:
            raise ValueError(
                f"{what} needs a function that builds a Problem from an image, as {what}._target_=module.name"
            )


class _OwnProblem(tasks.Task):
    @property
    def options(self) -> dict[str, Option]:
        """The model is the user's, so nothing about a prior or the noise applies."""
        return self.arguments | {name: OPTIONS[name] for name in ("tol", "max_iter")}

    @property
    def definition(self) -> Any:
        return import_module("recon.app.run.methods.own_problem")


_PROBLEM = Option("problem", Builder(), None, "a function from the image to a recon.Problem")
TASKS: Mapping[str, tasks.Task] = ChainMap(
    {"problem": _OwnProblem("problem", needs=(_PROBLEM,), called="solve_own")}, tasks.TASKS
)
