# @package _global_
# Blur that widens across the image.
defaults:
  - override /task: varying

data:
  images: [camera]
