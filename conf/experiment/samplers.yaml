_target_: torchprobit.experiments.samplers.Samplers
samplers: [ghk, smc, smc_paper, gibbs, hmc, elliptical, minimax] # sampler=NAME on the command line adds one more.
covariances: [factor, markov]
dimensions: [4, 16]
correlations: [0.5, 0.9]
depths: [0.0, 2.0]
particles: [256, 1024, 4096]
runs: 16
patience: 3.0 # Seconds; a sampler that takes longer on a box gets no more particles there.
cost: coordinates # coordinates or seconds
budget: null # The equal cost of one box; by default 131072 coordinates for each dimension, or 0.02 seconds.
