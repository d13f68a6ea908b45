_target_: torchprobit.invariance.Correlation
