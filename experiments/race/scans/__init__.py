"""The races on operators that no transform diagonalises: ``python -m experiments.race.scans``."""
