# @package _global_
defaults:
  - override /sampler: gibbs

method:
  _target_: torchprobit.training.MonteCarloEM
  particles: 2000
  first_particles: null
  min_iterations: 25
  max_iterations: 300
  reduction_iterations: 40
  reduction_particles: null
  reduction: average # average or step
