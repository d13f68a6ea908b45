# A Slurm array. Needs the extra `slurm`.
defaults:
  - submitit_slurm

partition: null
timeout_min: 60
max_num_timeout: 3 # A job that runs out of time is requeued, and goes on from its checkpoint.
cpus_per_task: 1
mem_gb: 4
gpus_per_node: null
array_parallelism: 64
