noise: poisson
# Expected counts of a pixel of value 1, and of the background.
peak: 200
background: 0
