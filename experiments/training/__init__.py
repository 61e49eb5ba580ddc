"""Train the networks of ``recon.network`` on simulated data."""
