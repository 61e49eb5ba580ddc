# @package _global_
# The simulation blurs with task.psf, and recon is not told it. The result may be shifted, so it is scored at its best.
defaults:
  - override /task: deblur

task:
  psf: motion:13,30
  blind: true
metrics:
  shift: 12
  border: 15
