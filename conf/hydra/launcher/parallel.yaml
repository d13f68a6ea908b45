# Jobs side by side on this machine. Needs the extra `joblib`.
defaults:
  - joblib

n_jobs: -1 # One for each core.
batch_size: 1
