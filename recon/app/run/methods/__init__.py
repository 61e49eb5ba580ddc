"""Restore a case by recon and by the baselines, and score the results."""
