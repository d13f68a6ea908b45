"""Time the paper's recycled run on Six Cities: 40 iterations, 2,000 particles for each of the 537 children.

Usage: benchmark_smc_em.py [--seeds 9] [--peer-seconds S], where S is the time of the authors' R code on this machine.
With --simulated it times whole fits of the paper's simulation instead, by each of the EM methods.
"""

import argparse
import resource
import time
import warnings

import numpy as np
import torch

import torchprobit
from torchprobit.data import simulated, six_cities
from torchprobit.training import Accelerated, Callback, MonteCarloEM, State, Trainer

MODEL = {"formula": "wheeze ~ age * smoke", "id": "child", "occasion": "age", "device": "cpu"}


class LastIteration(Callback):
    def on_iteration(self, trainer: Trainer, state: State) -> None:
        self.time = time.perf_counter()


def whole_fits(seeds: int) -> None:
    model = {**MODEL, "formula": "y ~ x1 + x2 + x3 + x4 + x5 + x6", "id": "id", "occasion": "t"}
    model["frame"] = simulated(seed=1)
    exact = torchprobit.fit(**model, method=Accelerated(precision=0.002, max_particles=2**16))
    for name, method in ("smc_em", "smc_em"), ("louis", MonteCarloEM(acceleration="louis")), ("saem", "saem"):
        fits = [torchprobit.fit(**model, method=method, seed=seed) for seed in range(seeds)]
        seconds, iterations = np.median([(own.seconds, own.iterations) for own in fits], axis=0)
        error = max(((own.params - exact.params).abs() / exact.bse).max() for own in fits)
        print(f"{name}: {seconds:.1f} s, {iterations:.0f} iterations; worst error {error:.3f} standard errors")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=9)
    parser.add_argument("--peer-seconds", type=float)
    parser.add_argument("--simulated", action="store_true")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if arguments.simulated:
        whole_fits(arguments.seeds)
        return
    warnings.simplefilter("ignore", torchprobit.NotConvergedWarning)  # The runs have a fixed length.
    exact = torchprobit.fit(frame=six_cities(), method=Accelerated(precision=0.002, max_particles=2**16), **MODEL)
    paper = MonteCarloEM(particles=2000, min_iterations=40, max_iterations=40, reduction_iterations=0)
    # Averaging the later iterations gives like accuracy from fewer particles.
    averaged = MonteCarloEM(particles=500, min_iterations=20, max_iterations=20, reduction_iterations=20)
    for name, method in (("2,000 particles", paper), ("500 particles, averaged", averaged)):
        seconds, errors = [], []
        for seed in range(arguments.seeds):
            last, began = LastIteration(), time.perf_counter()
            result = torchprobit.fit(frame=six_cities(), method=method, seed=seed, callbacks=[last], **MODEL)
            seconds.append(last.time - began)
            errors.append(((result.params - exact.params).abs() / exact.bse).max())
        ratio = f", {arguments.peer_seconds / np.median(seconds):.0f} times the peer" if arguments.peer_seconds else ""
        print(f"{name}: {np.median(seconds):.2f} s{ratio}; largest error {np.median(errors):.3f} standard errors")
    print(f"Peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main()
