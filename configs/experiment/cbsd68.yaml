# @package _global_
# Denoising as in Zhang et al. (DnCNN, TIP 2017): unclipped Gaussian noise, scored on all channels in 8 bits.
# Published methods are mostly told the level. Give data.path; -m runs all three levels.
degradation:
  sigma: 25/255
methods:
  recon: {}
  recon told σ:
    sigma: ${degradation.sigma}
metrics:
  round: true
  gaussian_ssim: true
output:
  columns: [dataset, sigma]
hydra:
  sweeper:
    params:
      degradation.sigma: 15/255,25/255,50/255
