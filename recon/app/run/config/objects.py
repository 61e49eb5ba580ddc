"""Users' own objects, named in a config by ``_target_``."""

import inspect
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from hydra.errors import InstantiationException
from hydra.utils import instantiate


def build(key: str, value: Any) -> Any:
    """``value`` with each ``{_target_: module.name, ...}`` in it replaced by the result of that call."""
    if not isinstance(value, dict | list):
        return value
    try:
        return instantiate(value, _convert_="all")
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        hint = "; put your module in the --config-dir folder, or install it" if isinstance(cause, ImportError) else ""
        raise ValueError(f"cannot build {key}: {type(cause).__name__}: {cause}{hint}") from error


def build_callable(key: str, value: dict[str, Any]) -> Callable[..., Any]:
    """As ``build``, but a function that still lacks its first argument is the callable itself, and not its maker."""
    found = build(key, value | {"_partial_": True})
    assert isinstance(found, partial)
    if not value.get("_partial_") and (inspect.isclass(found.func) or not _lacks_first(found)):
        found = build(key, value)
    elif not found.args and not found.keywords:
        found = found.func
    if not callable(found):
        cure = "; load these weights into your module" if isinstance(found, dict) else ""
        raise ValueError(f"{key} must give a function or a torch.nn.Module, not {type(found).__name__}{cure}")
    return found


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """A user's code draws from the global generators of the host, so those are seeded and then put back."""
    import torch

    states = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            random.seed(seed)
            np.random.seed(seed)
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


def _lacks_first(call: partial[Any]) -> bool:
    from recon.operators.modules import parameters_of  # torch is slow to import, and --show needs none

    if call.args or (named := parameters_of(call.func)) is None:
        return not call.args
    first = next(iter(named.values()), None)
    is_needed = first is not None and first.default is first.empty and first.kind <= first.POSITIONAL_OR_KEYWORD
    return is_needed and first is not None and first.name not in call.keywords
