# Degraded images in path, and clean ones of the same names in truth.
kind: paired
path: null
truth: null
