import os

# The tests' problems are too small to be worth compiling for, and are meant to exercise the kernels.
os.environ["RECON_COMPILE"] = "always"
