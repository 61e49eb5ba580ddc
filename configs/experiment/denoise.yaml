# @package _global_
# Gaussian noise on a colour photograph, beside scikit-image's denoisers.
defaults:
  - override /task: denoise

baselines: [tv, wavelet, nl_means]
