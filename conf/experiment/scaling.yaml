_target_: torchprobit.experiments.scaling.Scaling
beside: smc_paper # Run beside smc, or beside sampler=NAME; null for none.
dimensions: [2, 4, 8, 16]
runs: 100
particles: 4000
depth: 60.0
