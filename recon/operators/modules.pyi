from operators.modules import *  # noqa: F403
