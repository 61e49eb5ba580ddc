"""``recon train``: fine-tune the denoiser on a user's images."""

from recon.app.train.command import main

__all__ = ["main"]
