# @package _global_
# Deblurring as in Zhang et al. (DPIR, TPAMI 2022): the second and fourth shake of Levin et al. by periodic convolution,
# scored on all channels in 8 bits. Give data.path, and task.psf unless the kernels lie where cszn/DPIR has them.
# -m runs both kernels at both levels.
defaults:
  - override /task: deblur

task:
  psf: kernels/Levin09.mat:2
  boundary: periodic
degradation:
  sigma: 2.55/255
methods:
  recon: {}
  recon told σ:
    sigma: ${degradation.sigma}
metrics:
  round: true
  gaussian_ssim: true
output:
  columns: [task.psf, sigma]
hydra:
  sweeper:
    params:
      task.psf: kernels/Levin09.mat:2,kernels/Levin09.mat:4
      degradation.sigma: 2.55/255,7.65/255
