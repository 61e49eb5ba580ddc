# @package _global_
# What `scripts/run` shows: one blurred photograph, restored by the paper's method, by the default and by scikit-image.
defaults:
  - override /task: deblur

task:
  psf: motion:15,30
data:
  images: [camera]
  crop: 256
methods:
  TV + wavelets: {prior: tv+wavelet}
  TV + wavelets in blocks: {prior: tv+wavelet, solver.schedule: cyclic}
  recon default: {}
  scikit-image Wiener: wiener
  scikit-image Richardson-Lucy: richardson_lucy
track: [psnr]
