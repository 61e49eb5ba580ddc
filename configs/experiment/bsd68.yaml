# @package _global_
# The protocol of cbsd68, in grey.
defaults:
  - cbsd68
  - _self_

data:
  grey: true
