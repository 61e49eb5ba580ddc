from operators.structure import *  # noqa: F403
