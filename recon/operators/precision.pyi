from operators.precision import *  # noqa: F403
