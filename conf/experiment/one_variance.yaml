_target_: torchprobit.experiments.six_cities.OneVariance
beside: smc_paper # Run beside smc, or beside sampler=NAME; null for none.
particles: 4000
iterations: 60
reduction_iterations: 10
intercepts: [-1.1, -1.241, -1.6, -2.0, -3.0, -5.0]
device: ${device}
