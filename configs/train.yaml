# `recon train --show` prints every key. The groups are those of `recon run`.
defaults:
  - train_schema
  - data: sample
  - degradation: gaussian
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
