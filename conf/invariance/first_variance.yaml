_target_: torchprobit.invariance.FirstVariance
