noise: impulse
# The share of values set to black or white.
fraction: 0.2
