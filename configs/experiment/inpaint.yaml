# @package _global_
# 70 % of the pixels missing.
defaults:
  - override /task: inpaint

data:
  images: [camera]
