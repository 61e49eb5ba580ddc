from operators.constants import *  # noqa: F403
