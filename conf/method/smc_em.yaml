# @package _global_
defaults:
  - override /sampler: smc

method:
  _target_: torchprobit.training.MonteCarloEM
  particles: 2000
  first_particles: null
  min_iterations: ${oc.select:acceleration_defaults.${.acceleration}.min_iterations,25}
  max_iterations: 300
  reduction_iterations: ${oc.select:acceleration_defaults.${.acceleration}.reduction_iterations,40}
  reduction_particles: null
  reduction: average # average or step
  acceleration: none # none or louis

acceleration_defaults:
  louis: {min_iterations: 3, reduction_iterations: 10}
