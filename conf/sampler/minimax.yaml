_target_: torchprobit.samplers.Minimax
max_proposals: 10000
