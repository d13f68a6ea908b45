# @package _global_
defaults:
  - override /sampler: ghk

method:
  _target_: torchprobit.training.Accelerated
  precision: 0.01 # The Monte Carlo error allowed, in standard errors.
  max_particles: 8192
  max_iterations: 100
  quadrature: true # Exact integrals for up to three normal outcomes.
