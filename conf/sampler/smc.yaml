_target_: torchprobit.samplers.SMC
recycle: rescale # rescale, reweight or fresh
largest_rescaling: 1.25
path: together # together, in_turn or {_target_: ...}
bridge: student # student, student_linear or gaussian
step_rule: robbins_monro # robbins_monro, paper, exact, fixed or {_target_: ...}
zeta: 2.0
least_step: 0.02
ess_target: null # By default, ess_threshold.
retreat: true
resampling: systematic # systematic, stratified, multinomial, residual or {_target_: ...}
ess_threshold: 0.8
resample_dead: true
waste_free: false
chain_length: 16
kernel: random_walk # random_walk, gibbs or {_target_: ...}
moves: 4
stretches: 3
pilot: true
max_correlation: 0.8
acceptance: 0.3
first_kappa: null # By default, 3 / p.
kappa_gain: 3.0
proposal: other_half # other_half or last_density
reuse_proposals: true
