app_name: torchprobit
header: ""
footer: ""
template: |
  torchprobit: maximum likelihood for multivariate probit models

  Examples
    torchprobit
        Fit the Six Cities data.
    torchprobit data=file data.path=survey.csv "data.formula=y1 + y2 ~ age + C(region)"
        A wide table, with a column for each outcome.
    torchprobit data=file data.path=visits.csv "data.formula=y ~ age" data.id=child data.occasion=visit
        A long table, with a row for each child and visit.
    torchprobit data=file data.path=sites.csv "data.formula=sp* ~ climate" covariance=factor factors=3
        Many outcomes, with a few common factors.
    torchprobit method=smc_em method.particles=500 sampler.recycle=reweight seed=1
        The paper's algorithm, with other settings.
    torchprobit -m method=smc_em sampler=smc,gibbs,ghk seed=0,1,2
        A sweep, with a table and a plot that compare the variants.
    torchprobit -m hydra/launcher=parallel seed=0,1,2,3
        A sweep with a job on each core.
    torchprobit resume=outputs/runs/FOLDER
        Go on with a run or a sweep that was interrupted.
    torchprobit compare outputs/sweeps/ONE outputs/sweeps/OTHER
        The table and the plot from any finished runs; `compare --help` has more.
    torchprobit predict outputs/runs/FOLDER new.csv -o predictions.csv
        Probabilities for the rows of another file; `predict --help` has more.
    torchprobit experiment=scaling
        One of the paper's studies.
    torchprobit experiment=samplers
        Samplers alone, against exact answers.
    torchprobit experiment=ablation
        What each setting buys, from the paper's sampler to the default one.

  Each run writes result.json and TensorBoard events under outputs/.

  Choices (group=option)
  $APP_CONFIG_GROUPS
  Allowed values, the default first
    response: binary, ordinal, multinomial
    latent: normal, student
    covariance: unstructured, exchangeable, ar1, car1, independent, factor
    rotation: principal, varimax, oblimin
    prior: null, weak
    se: auto, observed, outer_product, robust, cluster
    start: pairwise, independent
    cost: seconds, coordinates
    device: auto, cpu, cuda, cuda:0, ...
    method.reduction: average, step
    method.acceleration: none, louis
    sampler.recycle: rescale, reweight, fresh
    sampler.path: together, in_turn
    sampler.bridge: student, student_linear, gaussian
    sampler.step_rule: robbins_monro, paper, exact, fixed
    sampler.resampling: systematic, stratified, multinomial, residual
    sampler.kernel: random_walk, gibbs
    sampler.proposal: other_half, last_density
  A covariance, path, step rule, resampler or kernel of your own is "KEY={_target_:module.Class}".

  Settings under the present choices (key=value)
  $CONFIG
