_target_: torchprobit.data.simulated
"n": 1000
p: 8
seed: 0
formula: y ~ x1 + x2 + x3 + x4 + x5 + x6
id: id
occasion: t
