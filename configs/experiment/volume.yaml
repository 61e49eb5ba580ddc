# @package _global_
# A blurred volume whose slices lie twice as far apart as its pixels.
defaults:
  - override /task: deblur
  - override /data: volume
  - override /prior: tv

task:
  psf: gaussian:1.2
  spacing: [2, 1, 1]
degradation:
  sigma: 0.03
