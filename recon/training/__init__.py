"""Training: one loop for all of recon's networks, and the fine-tuning of the denoiser on a user's images."""
