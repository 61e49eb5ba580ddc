from operators.wrapped import *  # noqa: F403
