_target_: torchprobit.mstep.Conditional
