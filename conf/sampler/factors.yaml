_target_: torchprobit.samplers.Factors
