"""If numba cannot be loaded or cannot compile a kernel, warn once and take plain torch from then on."""

import warnings
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

#: Why this process takes no CPU kernels; empty while it does.
reason = ""


def give_up(what: str, error: Exception) -> None:
    global reason
    if not reason:
        first = (str(error).strip().splitlines() or [""])[0]
        reason = f"{what} ({type(error).__name__}: {first})"
        cure = "recon uses plain torch on the CPU, which is slower; `recon check` prints a report"
        warnings.warn(f"{reason}, so {cure}", stacklevel=2)


def or_plain(function: Callable[P, R]) -> Callable[P, R]:
    """Call ``function`` again if it fails because a kernel does. Its first call must have changed nothing."""

    @wraps(function)
    def attempt(*arguments: P.args, **keywords: P.kwargs) -> R:
        known = reason
        try:
            return function(*arguments, **keywords)
        except Exception:
            if known or not reason:
                raise
        return function(*arguments, **keywords)

    return attempt
