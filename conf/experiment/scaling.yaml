_target_: torchprobit.experiments.scaling.Scaling
dimensions: [2, 4, 8, 16]
runs: 100
particles: 4000
depth: 60.0
