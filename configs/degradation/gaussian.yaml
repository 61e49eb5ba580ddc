noise: gaussian
# The default is 25/255 for denoising and 0.01 for the other tasks.
sigma: null
