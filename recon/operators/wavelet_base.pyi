from operators.wavelet_base import *  # noqa: F403
