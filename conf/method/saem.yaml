# @package _global_
defaults:
  - override /sampler: gibbs

method:
  _target_: torchprobit.training.SAEM
  particles: 256
  min_iterations: 25
  max_iterations: 1000
  reduction_iterations: 200
  decay: 0.6 # The power by which the gain falls after the search.
