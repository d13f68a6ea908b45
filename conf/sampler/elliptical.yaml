_target_: torchprobit.samplers.Elliptical
chains: 64
burn_in: 50
warm_start: true
