# @package _global_
# The Set12 protocol: image i takes Levin kernel i % 8 + 1, by valid convolution. Give data.path.
defaults:
  - override /task: deblur
  - override /data: folder

seed: 0
task:
  psf: ${data.path}/../kernels
degradation:
  sigma: 0.01
  stream: set
baselines: [wiener, richardson_lucy]
