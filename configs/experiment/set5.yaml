# @package _global_
# Enlarging as in Dong et al. (SRCNN, TPAMI 2016): MATLAB's bicubic reduction with no noise, scored on Y in 8 bits,
# without a border as wide as the factor. Give data.path; -m runs all three factors.
defaults:
  - override /task: super_resolve
  - override /degradation: none

task:
  psf: bicubic
metrics:
  luminance: true
  border: ${task.factor}
  round: true
  gaussian_ssim: true
baselines: [bicubic]
output:
  columns: [task.factor]
hydra:
  sweeper:
    params:
      task.factor: 2,3,4
