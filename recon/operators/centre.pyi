from operators.centre import *  # noqa: F403
