"""Linear maps on torch tensors, each with an exact adjoint."""

# This package is the folder `operators` beside `recon`. It is loaded by its place, since a user's module may have that
# name. The stubs here show its modules to type checkers.

import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from operators import *  # noqa: F403
    from operators import __all__ as __all__
else:
    _spec = spec_from_file_location(__name__, Path(__file__).resolve().parents[2] / "operators" / "__init__.py")
    sys.modules[__name__] = module_from_spec(_spec)
    _spec.loader.exec_module(sys.modules[__name__])
