_target_: torchprobit.samplers.GHK
tilt: true
resample_from: 100
