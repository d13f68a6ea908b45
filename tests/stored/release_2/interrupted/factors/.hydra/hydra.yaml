hydra:
  run:
    dir: interrupted/factors
  sweep:
    dir: outputs/sweeps/${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: ${hydra.job.num}
  launcher:
    _target_: hydra._internal.core_plugins.basic_launcher.BasicLauncher
  sweeper:
    _target_: hydra._internal.core_plugins.basic_sweeper.BasicSweeper
    max_batch_size: null
    params: null
  help:
    app_name: torchprobit
    header: ''
    footer: ''
    template: "torchprobit: maximum likelihood for multivariate probit models\n\n\
      Examples\n  torchprobit\n      Fit the Six Cities data.\n  torchprobit data=file\
      \ data.path=survey.csv \"data.formula=y1 + y2 ~ age + C(region)\"\n      A wide\
      \ table, with a column for each outcome.\n  torchprobit data=file data.path=visits.csv\
      \ \"data.formula=y ~ age\" data.id=child data.occasion=visit\n      A long table,\
      \ with a row for each child and visit.\n  torchprobit data=file data.path=sites.csv\
      \ \"data.formula=sp* ~ climate\" covariance=factor factors=3\n      Many outcomes,\
      \ with a few common factors.\n  torchprobit method=smc_em method.particles=500\
      \ sampler.recycle=reweight seed=1\n      The paper's algorithm, with other settings.\n\
      \  torchprobit -m method=smc_em sampler=smc,gibbs,ghk seed=0,1,2\n      A sweep,\
      \ with a table and a plot that compare the variants.\n  torchprobit -m hydra/launcher=parallel\
      \ seed=0,1,2,3\n      A sweep with a job on each core.\n  torchprobit resume=outputs/runs/FOLDER\n\
      \      Go on with a run that was interrupted.\n  torchprobit predict outputs/runs/FOLDER\
      \ new.csv -o predictions.csv\n      Probabilities for the rows of another file;\
      \ `predict --help` has more.\n  torchprobit experiment=scaling\n      One of\
      \ the paper's studies.\n  torchprobit experiment=samplers\n      Samplers alone,\
      \ against exact answers.\n\nEach run writes result.json and TensorBoard events\
      \ under outputs/.\n\nChoices (group=option)\n$APP_CONFIG_GROUPS\nAllowed values,\
      \ the default first\n  response: binary, ordinal, multinomial\n  latent: normal,\
      \ student\n  covariance: unstructured, exchangeable, ar1, car1, independent,\
      \ factor\n  rotation: principal, varimax\n  prior: null, weak\n  se: auto, observed,\
      \ outer_product, robust, cluster\n  start: pairwise, independent\n  device:\
      \ auto, cpu, cuda, cuda:0, ...\n  method.reduction: average, step\n  sampler.recycle:\
      \ rescale, reweight, fresh\n  sampler.path: together, in_turn\n  sampler.bridge:\
      \ student, student_linear, gaussian\n  sampler.step_rule: robbins_monro, paper,\
      \ exact, fixed\n  sampler.resampling: systematic, stratified, multinomial, residual\n\
      \  sampler.kernel: random_walk, gibbs\n  sampler.proposal: other_half, last_density\n\
      A covariance, path, step rule, resampler or kernel of your own is \"KEY={_target_:module.Class}\"\
      .\n\nSettings under the present choices (key=value)\n$CONFIG\n"
  hydra_help:
    template: 'Hydra (${hydra.runtime.version})

      See https://hydra.cc for more info.


      == Flags ==

      $FLAGS_HELP


      == Configuration groups ==

      Compose your configuration from those groups (For example, append hydra/job_logging=disabled
      to command line)


      $HYDRA_CONFIG_GROUPS


      Use ''--cfg hydra'' to Show the Hydra config.

      '
    hydra_help: ???
  hydra_logging:
    version: 1
    formatters:
      simple:
        format: '[%(asctime)s][HYDRA] %(message)s'
    handlers:
      console:
        class: logging.StreamHandler
        formatter: simple
        stream: ext://sys.stdout
    root:
      level: INFO
      handlers:
      - console
    loggers:
      logging_example:
        level: DEBUG
      tensorboard:
        level: WARNING
      matplotlib:
        level: WARNING
    disable_existing_loggers: false
  job_logging:
    version: 1
    formatters:
      simple:
        format: '[%(asctime)s][%(name)s][%(levelname)s] - %(message)s'
    handlers:
      console:
        class: logging.StreamHandler
        formatter: simple
        stream: ext://sys.stdout
      file:
        class: logging.FileHandler
        formatter: simple
        filename: ${hydra.runtime.output_dir}/${hydra.job.name}.log
        encoding: utf-8
    root:
      level: INFO
      handlers:
      - file
    disable_existing_loggers: false
  env: {}
  mode: RUN
  searchpath: []
  callbacks:
    compare:
      _target_: torchprobit.cli.sweep.CompareJobs
  output_subdir: .hydra
  overrides:
    hydra:
    - hydra.run.dir='interrupted/factors'
    - hydra.mode=RUN
    task:
    - data=file
    - data.path='wide.csv'
    - data.formula='y* ~ x'
    - covariance=factor
    - factors=2
    - checkpoint_seconds=0
  job:
    name: torchprobit
    chdir: false
    override_dirname: checkpoint_seconds=0,covariance=factor,data.formula='y* ~ x',data.path='wide.csv',data=file,factors=2
    id: ???
    num: ???
    config_name: config
    env_set: {}
    env_copy: []
    config:
      override_dirname:
        kv_sep: '='
        item_sep: ','
        exclude_keys: []
  runtime:
    version: 1.3.8
    version_base: '1.3'
    cwd: /study
    config_sources:
    - path: hydra.conf
      schema: pkg
      provider: hydra
    - path: /torchprobit/conf
      schema: file
      provider: main
    - path: ''
      schema: structured
      provider: schema
    output_dir: /study/interrupted/factors
    choices:
      experiment: null
      method: accelerated
      invariance: correlation
      mstep: complete
      sampler: ghk
      data: file
      hydra/env: default
      hydra/callbacks: null
      hydra/job_logging: default
      hydra/hydra_logging: default
      hydra/hydra_help: default
      hydra/help: torchprobit
      hydra/sweeper: basic
      hydra/launcher: basic
      hydra/output: default
  verbose: false
