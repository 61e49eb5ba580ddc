# @package _global_
# Twice the resolution.
defaults:
  - override /task: super_resolve

data:
  images: [camera]
