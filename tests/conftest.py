import os
import signal

import torch

# The tests' problems are too small to be worth compiling for, and are meant to exercise the kernels.
os.environ["RECON_COMPILE"] = "always"

# Triton reads this as it is imported. With a GPU, its kernels are tested there instead.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

# A shell starts a background job with Ctrl-C ignored, and the tests of interruptions send it.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    # Or a kernel that does not compile would pass its tests in plain torch.
    config.addinivalue_line("filterwarnings", "error:numba could not")
