# Degraded images with no truth.
kind: degraded
path: null
