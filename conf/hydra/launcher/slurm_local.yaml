# Tries a Slurm sweep on this machine, with all its jobs at once. Needs the extra `slurm`.
defaults:
  - submitit_local

timeout_min: 60
cpus_per_task: 1
