name: inpaint
# The share of pixels removed at random, unless a mask file (nonzero where observed) is given.
missing: 0.7
mask: null
