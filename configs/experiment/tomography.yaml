# @package _global_
# Parallel-beam tomography, beside filtered back-projection. The noise is on line integrals, in pixels.
defaults:
  - override /task: operator

task:
  operator:
    _target_: recon.operators.Radon
    shape: ["${data.crop}", "${data.crop}"]
    angles: 90
data:
  images: [camera]
  crop: 192
degradation:
  sigma: 0.5
baselines: [fbp]
