_target_: torchprobit.experiments.fixed_point.FixedPoint
dimensions: [4, 6, 8]
runs: 50
