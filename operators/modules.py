"""Call a user's function or ``torch.nn.Module`` as it was meant to be called."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import Any

from torch import Tensor, nn


def module_of(function: Any) -> nn.Module | None:
    """The module that ``function`` is, or is a method of."""
    owner = getattr(function, "__self__", function)
    return owner if isinstance(owner, nn.Module) else None


def parameters_of(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter] | None:
    """None if it does not tell, as a built-in may not."""
    function = getattr(function, "_orig_mod", function)  # of torch.compile
    function = function.forward if isinstance(function, nn.Module) else function
    if (schema := getattr(function, "schema", None)) is not None:  # TorchScript
        kind, empty = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
        return {
            one.name: inspect.Parameter(one.name, kind, default=one.default_value if one.has_default_value() else empty)
            for one in schema.arguments
            if one.name != "self"
        }
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return None


def as_taken_by(function: Any, x: Tensor) -> Tensor:
    """``x`` on the device and in the precision of a module's own numbers. Anything else takes it as it is."""
    module = module_of(function)
    for own in () if module is None else chain(module.parameters(), module.buffers()):
        if own.ndim and (own.is_floating_point() or own.is_complex()):
            real = own.dtype.to_real()
            return x.to(own.device, real.to_complex() if x.is_complex() else real if x.is_floating_point() else None)
    return x


@contextmanager
def evaluating(function: Any) -> Iterator[None]:
    """A module is in ``eval()`` mode meanwhile, and then as it was."""
    module = module_of(function)
    modes = [] if module is None else [(part, part.training) for part in module.modules()]
    if module is not None and any(training for _, training in modes):
        module.eval()
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training
