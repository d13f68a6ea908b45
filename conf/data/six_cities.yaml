_target_: torchprobit.data.six_cities
formula: wheeze ~ age * smoke
id: child
occasion: age
