"""``recon denoise`` and ``recon deblur``: from flags to finished files."""
