_target_: torchprobit.experiments.six_cities.CorrelationForm
particles: 2000
iterations: 40
reduction_iterations: 10
device: ${device}
