_target_: torchprobit.experiments.simulation.Simulation
beside: smc_paper # Run beside smc, or beside sampler=NAME; null for none.
"n": 1000
p: 8
particles: 4000
iterations: 40
device: ${device}
