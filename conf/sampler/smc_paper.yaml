# The paper as printed.
defaults:
  - smc

path: in_turn
bridge: student_linear
step_rule: paper
retreat: false
resample_dead: false
moves: 1
stretches: 0
pilot: false
first_kappa: 1.0
kappa_gain: 7.0
proposal: last_density
reuse_proposals: false
largest_rescaling: null
