name: deblur
# A spec, a file, a folder or a list; images take them in turn. Simulated data default to gaussian:1.6.
psf: null
boundary: unknown
