_target_: torchprobit.samplers.Rejection
max_proposals: 10000
