from operators.pairs import *  # noqa: F403
