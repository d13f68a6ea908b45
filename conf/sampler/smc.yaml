_target_: torchprobit.samplers.SMC
recycle: rescale # rescale, reweight or fresh
bridge: student # student or gaussian
step_rule: robbins_monro # robbins_monro, exact or fixed
resampling: systematic # systematic, stratified, multinomial or residual
kernel: random_walk # random_walk or gibbs
moves: 4
ess_threshold: 0.8
acceptance: 0.3
kappa_gain: 3.0
