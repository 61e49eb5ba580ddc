# @package _global_
# Blur and photon noise.
defaults:
  - override /task: deblur
  - override /degradation: poisson

data:
  images: [camera]
baselines: [richardson_lucy]
