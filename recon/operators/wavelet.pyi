from operators.wavelet import *  # noqa: F403
