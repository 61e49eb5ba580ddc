name: varying
# The PSFs at the nodes of the grid, row by row. Simulated data default to Gaussians that widen across the image.
psf: null
grid: [2, 2]
