"""Linear maps on torch tensors, each with an exact adjoint."""

from operators import *  # noqa: F403
from operators import __all__ as __all__
