_target_: torchprobit.experiments.simulation.Simulation
"n": 1000
p: 8
particles: 4000
iterations: 40
device: ${device}
