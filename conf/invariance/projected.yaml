_target_: torchprobit.invariance.Projected
