# @package _global_
defaults:
  - override /sampler: smc

method:
  _target_: torchprobit.training.MonteCarloEM
  particles: 2000
  first_particles: null
  min_iterations: null # By default 25, or 3 with acceleration.
  max_iterations: 300
  reduction_iterations: null # By default 40, or 10 with acceleration.
  reduction_particles: null
  reduction: average # average or step
  acceleration: none # none or louis
