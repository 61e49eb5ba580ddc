"""The race against scikit-image, PyProximal, deepinv and SCICO: ``python -m experiments.race --help``."""
