"""The trained part of recon: networks that read the noise and the model error, and that denoise and deblur."""
