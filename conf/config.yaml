defaults:
  - _self_
  - data: six_cities
  - sampler: ghk
  - mstep: complete
  - invariance: correlation
  - method: accelerated # A preset: it also picks the sampler, unless the command line does.
  - experiment: null
  - override hydra/help: torchprobit

response: binary # binary, ordinal or multinomial
levels: null # The order of categories, occasions or alternatives, such as "low < mid < high"
latent: normal # normal or student
dof: null # The degrees of freedom of latent=student
covariance: unstructured # unstructured, exchangeable, ar1, car1, independent or factor
factors: null # How many, for covariance=factor; or their items, such as "extra: E1 + E2 + E3; neuro: N*"
rotation: null # Of their loadings: principal, varimax or oblimin
relations: null # For a term (1 | related(g)): the file of its labelled matrix
fixed: null # Such as "y1: age=0.5; sigma[y1, y2]=0"
prior: null # weak gives a finite answer where the likelihood has no maximum
se: auto # auto, observed, outer_product, robust or cluster
seed: 0
device: auto # auto, cpu, cuda, or one GPU such as cuda:1
threads: auto # auto, or how many each job uses
resume: null # The folder of a run to go on with
trusted: false # Whether that folder's settings and formula may run code
checkpoint_seconds: 5 # The least time between checkpoints; 0 for every iteration, null for none
reference: auto # A precise fit to measure errors from: auto makes one in a sweep; or null, or a run's folder
cost: seconds # What a sweep ranks by: seconds, or coordinates drawn and evaluated
start: pairwise # pairwise, independent, or {beta: [...], sigma: [[...]]}

hydra:
  job:
    name: torchprobit
    chdir: false
  hydra_logging:
    loggers:
      tensorboard: { level: WARNING }
      matplotlib: { level: WARNING }
      fontTools: { level: WARNING }
  job_logging:
    handlers:
      file: { encoding: utf-8 }
    root:
      handlers: [file]
  run:
    dir: outputs/runs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/sweeps/${now:%Y-%m-%d_%H-%M-%S_%f}
  callbacks:
    compare:
      _target_: torchprobit.cli.sweep.CompareJobs
