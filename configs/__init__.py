"""The Hydra configs of ``recon run``. This folder is installed as ``recon_configs``."""
