# @package _global_
# The experiment of Bùi, Combettes and Woodstock (ICASSP 2022), in 424 blocks. Sweep solver.schedule.terms.
defaults:
  - override /task: problem
  - override /degradation: none  # the model simulates its own data

task:
  problem:
    _target_: recon.app.run.inputs.problems.rows_and_blur
    seed: ${seed}
data:
  images: [camera]
  grey: true
  crop: 96
solver:
  schedule:
    _target_: recon.engine.Random
    terms: 43
  tol: 3e-3
track: [distance]
