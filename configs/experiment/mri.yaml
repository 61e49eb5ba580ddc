# @package _global_
# A quarter of the rows of k-space from eight coils, beside zero filling.
defaults:
  - override /task: operator

task:
  operator:
    _target_: recon.tasks.scanners.mri
    shape: ["${data.crop}", "${data.crop}"]
    acceleration: 4
    coils: 8
data:
  images: [camera]
  crop: 192
degradation:
  sigma: 0.01
baselines: [zero_filling]
