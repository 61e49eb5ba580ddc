name: super_resolve
factor: 2
# The blur before sampling. With none, a pixel is the mean of factor x factor fine ones.
psf: null
