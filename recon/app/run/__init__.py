"""``recon run`` and ``recon compare``: from a Hydra config to a table and figures."""

from recon.app.run.command import compare_main, main

__all__ = ["compare_main", "main"]
