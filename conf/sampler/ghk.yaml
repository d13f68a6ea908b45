_target_: torchprobit.samplers.GHK
tilt: true
