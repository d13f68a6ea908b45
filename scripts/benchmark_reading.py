"""Time and memory to read a CSV file of about 200 MB, beside pandas. Each reader has a process of its own.

Usage: benchmark_reading.py [ROWS]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

PROGRAM = """
import sys, time
from {module} import {reader} as read
began = time.perf_counter()
read(sys.argv[1])
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]
print(time.perf_counter() - began, int(peak) / 1e6)
"""


def write(path: Path, n_rows: int) -> None:
    rng = np.random.default_rng(0)
    outcomes = pd.DataFrame(rng.integers(2, size=(n_rows, 10))).add_prefix("y")
    covariates = pd.DataFrame(rng.normal(size=(n_rows, 9))).add_prefix("x")
    outcomes.join(covariates).assign(region=rng.choice(["north", "south", "west"], n_rows)).to_csv(path, index=False)


def main(n_rows: str = "1000000") -> None:
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "table.csv"), int(n_rows))
        print(f"{path.stat().st_size / 1e6:.0f} MB")
        for module, reader in ("pandas", "read_csv"), ("torchprobit.data", "read_table"):
            words = [sys.executable, "-c", PROGRAM.format(module=module, reader=reader), str(path)]
            runs = [[*map(float, subprocess.check_output(words).split())] for _ in range(3)]
            seconds, memory = np.median(runs, axis=0)
            print(f"{reader}: {seconds:.2f} s, {memory:.2f} GB at the peak, imports included")


if __name__ == "__main__":
    main(*sys.argv[1:])
