_target_: torchprobit.data.coal_miners
formula: breathless + wheeze ~ age
weights: count
