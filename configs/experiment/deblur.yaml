# @package _global_
# Motion blur, beside scikit-image's deconvolutions.
defaults:
  - override /task: deblur

task:
  psf: motion:15,30
data:
  images: [camera]
baselines: [wiener, richardson_lucy]
