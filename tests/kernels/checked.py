"""Compile with bounds checks, without touching the kernels that the rest of the suite runs."""

import importlib.util

import numba
import pytest


@pytest.fixture(scope="module", autouse=True)
def bounds_checks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(numba.config, "BOUNDSCHECK", 1)
        yield


def fresh(name):
    """A copy of a module, none of whose functions has been compiled yet."""
    spec = importlib.util.find_spec(name)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
