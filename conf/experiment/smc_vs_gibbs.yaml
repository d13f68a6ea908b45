_target_: torchprobit.experiments.smc_vs_gibbs.SmcVsGibbs
beside: smc_paper # Run beside smc, or beside sampler=NAME; null for none.
correlations: [0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99]
runs: 100
particles: 10000
chains: 20
