"""Editions of the defaults, so that unfinished work ends with the kind of model that it began with.

A checkpoint, a run folder and a tile job each record the edition in force when they began. An edition only chooses
among today's options: the prior, the noise and the range. It keeps no estimator alive.
"""

from collections.abc import Mapping
from typing import Any

from recon.tasks.options.keywords import USUAL_TOL, options_of

FIRST, CURRENT = 1, 4
#: What leaving an option out meant in each earlier edition, where that may differ from today.
_FORMER: dict[int, dict[str, Any]] = {
    FIRST: {"prior": "frame", "noise": "gaussian", "saturation": "none", "data_range": "full", "tol": USUAL_TOL},
    2: {"prior": "frame"},
}
#: The same for one task alone.
_FORMER_OF_TASK: dict[tuple[int, str], dict[str, Any]] = {(3, "deblur"): {"prior": "frame"}}


def with_former_defaults(task: str, edition: Any, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """``keywords``, with what they leave open as ``edition`` chose it."""
    if not isinstance(edition, int) or not FIRST <= edition <= CURRENT:
        raise ValueError(f"this recon knows editions {FIRST} to {CURRENT} of the defaults, not {edition!r}: upgrade it")
    given = {name for name, value in keywords.items() if value is not None and (name != "prior" or value != "auto")}
    open_ = options_of(task).keys() - given
    former = _FORMER.get(edition, {}) | _FORMER_OF_TASK.get((edition, task), {})
    return {**keywords, **{name: value for name, value in former.items() if name in open_}}
