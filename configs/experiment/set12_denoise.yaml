# @package _global_
# The Set12 protocol: images in name order, one generator for the set, unclipped noise. Give data.path.
defaults:
  - override /data: folder

seed: 0
degradation:
  sigma: 25/255
  stream: set
baselines: [tv, wavelet, nl_means]
