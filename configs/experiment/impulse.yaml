# @package _global_
# Salt-and-pepper noise.
defaults:
  - override /degradation: impulse

data:
  images: [camera]
