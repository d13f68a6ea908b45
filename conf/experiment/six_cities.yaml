_target_: torchprobit.experiments.six_cities.CorrelationForm
beside: smc_paper # Run beside smc, or beside sampler=NAME; null for none.
particles: 2000
iterations: 40
reduction_iterations: 10
device: ${device}
