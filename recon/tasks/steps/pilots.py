"""Which of the caller's keywords for the engine a pilot gets: all of them, but for these.

- ``method``. Haugazeau's only chooses among the solutions of the final problem, and is too slow to reach a pilot's
  tolerance.
- ``start``, ``measure``, ``subspace``, a ``Record``, and steps or balances given by block. They describe the blocks of
  the final problem, and a pilot has other operators, penalties and shapes.
- A ``Periodic`` or user's schedule, when the prior is a sum. It may name blocks that a pilot does not have.
- ``differentiable``. A pilot counts as a constant.
- A ``tol`` of zero, with which the first pilot would never end.

The task's own ``tol`` is not the engine's: it tightens the tolerance that the prior asks for, and never loosens it.
"""

from collections.abc import Mapping
from typing import Any

from recon.engine import Cyclic, Greedy, Random, Record
from recon.tasks.inputs.options import Options
from recon.tasks.options.keywords import USUAL_TOL


def pilot_keywords(options: Options, tol: float, scale: Any, summed: bool) -> dict[str, Any]:
    """``tol`` and ``scale`` are what the prior asks for. ``summed`` says that the final problem has more priors."""
    if options.tol is not None:
        tol *= min(max(options.tol / USUAL_TOL, 0.1), 1)  # or tiles of one image would differ however tight their tol
    given = {"max_iter": options.max_iter, "callback": options.callback, **(options.solver or {})}
    return {"tol": tol, "scale": scale, **{k: value for k, value in given.items() if _applies(k, value, summed)}}


def _applies(name: str, value: Any, summed: bool) -> bool:
    if name == "schedule":
        return isinstance(value, str | Cyclic | Random | Greedy) or not (summed or isinstance(value, Record))
    if name == "tol":
        return bool(value)
    return name not in ("method", "start", "measure", "subspace", "differentiable") and not isinstance(value, Mapping)
