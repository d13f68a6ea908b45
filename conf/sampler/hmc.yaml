_target_: torchprobit.samplers.HMC
chains: 64
burn_in: 50
warm_start: true
