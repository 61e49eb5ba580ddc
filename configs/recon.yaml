# `recon run --show` prints every key. Their types and defaults are in recon/app/run/config/schema.py.
# The choices of task, degradation and prior need no files: they come from recon's own lists.
defaults:
  - recon_schema
  - task: denoise
  - data: sample
  - degradation: gaussian
  - prior: auto
  - solver: default
  - _self_
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  # The run records its own config, and only after checking that the folder holds no other.
  output_subdir: null
  job:
    chdir: false
