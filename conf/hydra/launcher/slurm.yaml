# A Slurm array. Needs the extra `slurm`.
defaults:
  - submitit_slurm

partition: null
timeout_min: 60
cpus_per_task: 1
mem_gb: 4
gpus_per_node: null
array_parallelism: 64
