from operators.sizes import *  # noqa: F403
