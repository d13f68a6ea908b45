response: ordinal
levels: 'grade: low < mid < high'
latent: normal
dof: null
covariance: unstructured
fixed: null
se: auto
seed: 0
device: auto
threads: auto
resume: null
checkpoint_seconds: 0
start: pairwise
data:
  _target_: torchprobit.data.read_table
  path: wide.csv
  formula: grade + a ~ x
  id: null
  occasion: null
  weights: null
  sampling_weights: null
  cluster: null
  encoding: null
  separator: null
  decimal: null
sampler:
  _target_: torchprobit.samplers.SMC
  recycle: rescale
  bridge: student
  step_rule: robbins_monro
  resampling: systematic
  kernel: random_walk
  moves: 4
  ess_threshold: 0.8
  acceptance: 0.3
  kappa_gain: 3.0
mstep:
  _target_: torchprobit.mstep.Complete
  tolerance: 1.0e-06
invariance:
  _target_: torchprobit.invariance.Correlation
method:
  _target_: torchprobit.training.MonteCarloEM
  particles: 32
  first_particles: null
  min_iterations: 25
  max_iterations: 12
  reduction_iterations: 8
  reduction_particles: null
  reduction: average
