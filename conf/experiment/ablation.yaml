_target_: torchprobit.experiments.ablation.Ablation
start: smc_paper
end: smc # Or sampler=NAME on the command line, with any settings.
covariances: [markov]
dimensions: [8]
correlations: [0.5]
depths: [1.0]
particles: 256
runs: 64
cost: coordinates # coordinates or seconds
