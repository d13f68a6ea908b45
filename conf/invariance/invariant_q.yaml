_target_: torchprobit.invariance.InvariantQ
