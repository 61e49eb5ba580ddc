"""Studies behind the published figures. Run one with ``python -m experiments.NAME``."""
