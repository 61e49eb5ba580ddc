# @package _global_
# Three frames of one scene, each with its own motion blur.
defaults:
  - override /task: frames

data:
  images: [camera]
