"""Time the default fit, on one thread unless the mode says otherwise.

Usage: benchmark_fit.py peers [wide | long | FILE FORMULA [ID OCCASION]] | size N P K | shape items | shape choices
       | levels N K | table FILE FORMULA [PRIOR [FACTORS [SEEDS]]]
       | groups N P | series N P | iteration N P K | threads | startup | coverage [DATA_SETS]
       | sparse N P PREVALENCE [DATA_SETS] | particle | processes [N]
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import tables
import torch
import torch.distributed as dist
from measuring import described, peak_gigabytes, run_mode, timed_fit
from peers import Timed, exact_peer, pybhatlib, two_stage
from tables import simulate

import torchprobit
from torchprobit.data import read_table
from torchprobit.data.problem import build_problem
from torchprobit.model import Target
from torchprobit.samplers import GHK
from torchprobit.training import Accelerated, Callback, State, Trainer


def peers(table: str = "wide", formula: str = "", id: str | None = None, occasion: str | None = None) -> None:
    """Prints CSV: the median time and the worst error of each system."""
    own = {"formula": formula, "id": id, "occasion": occasion}
    model = own | {"frame": read_table(table)} if formula else {"wide": tables.wide, "long": tables.long}[table]()
    exact = timed_fit(model, method=Accelerated(precision=0.002, max_particles=2**15), seed=100)[1]

    def report(system: str, setting: str, runs: list[Timed | None]) -> None:
        if done := [run for run in runs if run]:
            error = max((np.abs(estimates - exact.params) / exact.bse).max() for _, estimates in done)
            print(f"{system},{setting},{np.median([seconds for seconds, _ in done]):.3g},{error:.2g}", flush=True)
        else:
            print(f"{system} is not installed, or not for this model.", file=sys.stderr)

    print("system,setting,seconds,error")
    for precision in 0.005, 0.01, 0.02:
        fits = [timed_fit(model, method=Accelerated(precision=precision), seed=seed) for seed in range(7)]
        report("torchprobit", f"precision={precision}", [(seconds, fit.params.to_numpy()) for seconds, fit in fits])
    observations = build_problem(**model).observations
    is_small = observations.design.n_outcomes <= 6
    for points in (256, 512, 2048) if is_small else (1024, 2048, 8192):
        report("pedmod", f"{points} points", [exact_peer("pedmod", observations, points)])
    report("mvtnorm", f"{(points := 500 if is_small else 1000)} points", [exact_peer("mvtnorm", observations, points)])
    report("multivariate-probit", "two-stage", [two_stage(observations)])
    report("pybhatlib", "analytic approximation", [pybhatlib(observations)])


def size(n: str, p: str, k: str) -> None:
    formula, frame, truth = simulate(int(n), int(p), int(k))
    seconds, result = timed_fit({"formula": formula, "frame": frame})
    spread = np.sqrt(np.mean(((result.params - truth) / result.bse) ** 2))
    print(f"N={n} p={p} k={k}: {described(seconds, result)}, distance from the truth {spread:.2f} SE")


def shape(name: str) -> None:
    print(f"{name}: {described(*timed_fit({'items': tables.items, 'choices': tables.choices}[name]()))}")


def levels(n: str, k: str) -> None:
    print(f"{n} rows with {k} levels: {described(*timed_fit(tables.levels(int(n), int(k))))}")


def table(path: str, formula: str, prior: str = "", factors: str = "", seeds: str = "3") -> None:
    """The median time, and whether the estimates vary between seeds by no more than the fits say."""
    model = {"formula": formula, "frame": read_table(path), "prior": prior or None}
    model |= {"covariance": "factor", "factors": int(factors)} if factors else {}
    seconds, fits = zip(*(timed_fit(model, seed=seed) for seed in range(int(seeds))), strict=True)
    # Loadings depend on their rotation, so the correlations stand in for them.
    k, pairs = len(fits[0].terms), np.triu_indices(len(fits[0].sigma), 1)
    estimates = np.array([[*fit.params[:k], *fit.sigma.to_numpy()[pairs]] for fit in fits])
    errors = np.array([[*fit.bse[:k], *fit.sigma_se.to_numpy()[pairs]] for fit in fits])
    spreads, of_errors = (part.std(0, ddof=1) / errors.mean(0) for part in (estimates, errors))
    print(f"{np.median(seconds):.3g} s {np.round(seconds, 2)}; {sum(fit.converged for fit in fits)} converged")
    print(f"mc_error {np.median([fit.mc_error for fit in fits]):.4f}, largest spread {np.nanmax(spreads):.4f} SE")
    print(
        f"standard errors vary by {np.nanmedian(of_errors):.2%} in the median, and {np.nanmax(of_errors):.2%} at most"
    )
    stated, spread = np.median([fit.llf_mc_se for fit in fits]), np.std([fit.llf for fit in fits], ddof=1)
    print(f"log-likelihood {np.mean([fit.llf for fit in fits]):.3f}, stated error {stated:.3f}, spread {spread:.3f}")


def groups(n: str, p: str) -> None:
    print(f"{n} groups of {p}: {described(*timed_fit(tables.groups(int(n), int(p))))}")


def series(n: str, p: str) -> None:
    print(f"{n} series of {p}: {described(*timed_fit(tables.series(int(n), int(p))))}")


class Watch(Callback):
    def on_begin(self, trainer: Trainer, state: State) -> None:
        self.times, self.totals = [time.perf_counter()], [trainer.shards.bytes_summed]

    def on_iteration(self, trainer: Trainer, state: State) -> None:
        self.times.append(time.perf_counter())
        self.totals.append(trainer.shards.bytes_summed)


def iteration(n: str, p: str, k: str) -> None:
    seconds, result = timed_fit(tables.wide(int(n), int(p), int(k)), callbacks=[watch := Watch()])
    print(f"{described(seconds, result)}; the iterations took {np.diff(watch.times).round(1)} s")


def repeated() -> None:
    """The mean time of five seeds at 50,000 x 10, on PyTorch's own number of threads."""
    torch.set_num_threads(int(os.environ.get("OMP_NUM_THREADS", os.cpu_count())))
    model = tables.wide(50_000, 10, 10)
    print(np.mean([timed_fit(model, seed=seed)[0] for seed in range(5)]))


def threads() -> None:
    def together(jobs: int, count: int) -> float:
        words, environment = [sys.executable, __file__, "repeated"], os.environ | {"OMP_NUM_THREADS": str(count)}
        running = [subprocess.Popen(words, env=environment, stdout=subprocess.PIPE) for _ in range(jobs)]
        return max(float(job.communicate()[0]) for job in running)

    for jobs, count in (1, 1), (1, 2), (2, 2):
        print(f"{jobs} at once, on {count} threads each: {together(jobs, count):.2f} s", flush=True)


def startup() -> None:
    def seconds(*words: str, **variables: str) -> float:
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, *words], cwd=folder, env=os.environ | variables, capture_output=True, check=True
        )
        return time.perf_counter() - began

    with tempfile.TemporaryDirectory() as folder:
        for words in ("-c", "import torch"), ("-m", "torchprobit", "--help"), ("-m", "torchprobit"):
            print(f"python {' '.join(words)}: {np.median([seconds(*words) for _ in range(9)]):.2f} s")
        first_run = partial(seconds, "-m", "torchprobit", TORCHPROBIT_CACHE=f"{folder}/cache")
        print(f"With an empty cache: {first_run():.1f} s")


def coverage(data_sets: str = "500") -> None:
    covered, converged = [], 0
    for seed in range(int(data_sets)):
        formula, frame, truth = simulate(500, 3, 2, seed)
        result = torchprobit.fit(formula, frame, seed=seed, device="cpu")
        lower, upper = result.conf_int().to_numpy().T
        covered.append((lower < truth) & (truth < upper))
        converged += result.converged
    print(f"N=500 p=3: 95% intervals cover {np.mean(covered):.1%}; {converged} of {data_sets} fits converged")


def sparse(n: str, p: str, prevalence: str, data_sets: str = "400") -> None:
    """For one slope and one correlation: the share of intervals that exist, and the share of those that cover."""
    names, methods = ["y0: x", "sigma[y0, y1]"], ["wald", "profile"][: 1 + (int(p) <= 3)]
    warnings.simplefilter("ignore", torchprobit.ProbitWarning)
    for prior in None, "weak":
        found = []
        for seed in range(int(data_sets)):
            with suppress(torchprobit.ProbitError):  # Without the prior, a constant outcome is refused.
                result = torchprobit.fit(
                    **tables.sparse(int(n), int(p), float(prevalence), seed), prior=prior, seed=seed
                )
                found.append([result.conf_int(method=method, parameters=names) for method in methods])
        for method, (lower, upper) in zip(methods, np.array(found).transpose(1, 3, 0, 2), strict=True):
            given, covering = np.sum(lower <= upper, axis=0), np.sum((lower <= 0.5) & (upper >= 0.5), axis=0)
            parts = [
                f"{a / int(data_sets):.1%} exist and {b / a:.1%} cover" for a, b in zip(given, covering, strict=True)
            ]
            print(
                f"N={n} p={p} prevalence={prevalence} prior={prior} {method}: slope {parts[0]}; correlation {parts[1]}"
            )


def particle() -> None:
    n, p, generator = 500, 8, torch.Generator().manual_seed(0)
    mean = torch.randn(n, p, generator=generator) / 2
    target = Target(mean, torch.full((p, p), 0.3).fill_diagonal_(1), torch.zeros(n, p), torch.full((n, p), torch.inf))
    seconds = []
    for _ in range(10):
        began = time.perf_counter()
        GHK()(target, 1024, generator)
        seconds.append(time.perf_counter() - began)
    print(f"{np.median(seconds) / (n * p * 1024) * 1e9:.1f} ns for one coordinate of one particle, set-up included")


def processes(n: str = "100000") -> None:
    """Run it under torchrun, with one process and with two. They read a Parquet file of ten row groups."""
    dist.init_process_group("gloo")
    path, formula = Path(tempfile.gettempdir(), f"torchprobit-benchmark-{n}.parquet"), simulate(1, 10, 10)[0]
    if dist.get_rank() == 0:  # In another process, whose memory does not count.
        program = f"import tables; tables.simulate({n}, 10, 10)[1].to_parquet('{path}', row_group_size={n} // 10)"
        subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parent, check=True)
    dist.barrier()
    seconds, sizes, before = [], set(), peak_gigabytes()
    for seed in range(3):  # The number of iterations varies with the seed.
        options = {"seed": seed, "distributed": True, "callbacks": [watch := Watch()]}
        seconds.append(timed_fit({"formula": formula, "frame": path}, **options)[0])
        sizes.update(np.diff(watch.totals).tolist())
    if dist.get_rank() == 0:
        path.unlink()
        print(f"N={n}, {dist.get_world_size()} processes: {np.mean(seconds):.1f} s {np.round(seconds, 1)},", end=" ")
        print(f"{before:.2f} GB before and {peak_gigabytes():.2f} at the peak, bytes in an iteration {sorted(sizes)}")
    dist.destroy_process_group()


if __name__ == "__main__":
    run_mode(
        __doc__,
        peers,
        size,
        shape,
        levels,
        table,
        groups,
        series,
        iteration,
        repeated,
        threads,
        startup,
        coverage,
        sparse,
        particle,
        processes,
    )
