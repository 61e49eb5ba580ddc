"""The trained part of recon: one network reads the noise of an image, and one removes noise that it is told of."""
