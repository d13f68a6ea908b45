"""The files in a run's folder."""

RESULT_FILE, FIT_FILE, CHECKPOINT_FILE, ERROR_FILE = "result.json", "fit.json", "checkpoint.bin", "error.txt"
