response: binary
levels: null
latent: normal
dof: null
covariance: factor
factors: 1
rotation: null
fixed: null
prior: null
se: auto
seed: 0
device: auto
threads: auto
resume: null
trusted: false
checkpoint_seconds: 0
reference: auto
start: pairwise
data:
  _target_: torchprobit.data.read_table
  path: wide.csv
  formula: y1 + y2 + y3 + y7 ~ x
  id: null
  occasion: null
  weights: null
  sampling_weights: null
  cluster: null
  encoding: null
  separator: null
  decimal: null
  sheet: null
  missing: null
  text: null
sampler:
  _target_: torchprobit.samplers.GHK
  tilt: true
  resample_from: 100
mstep:
  _target_: torchprobit.mstep.Complete
  tolerance: 1.0e-06
invariance:
  _target_: torchprobit.invariance.Correlation
method:
  _target_: torchprobit.training.Accelerated
  precision: 0.01
  max_particles: 8192
  max_iterations: 100
  quadrature: true
