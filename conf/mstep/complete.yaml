_target_: torchprobit.mstep.Complete
tolerance: 1.0e-6
