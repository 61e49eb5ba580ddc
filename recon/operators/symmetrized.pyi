from operators.symmetrized import *  # noqa: F403
