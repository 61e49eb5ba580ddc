"""The penalties that act on each entry alone, as the kernels of every back end number them."""

QUADRATIC, ABSOLUTE, BOX, POISSON, ASYMMETRIC = range(5)
