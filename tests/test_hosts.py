"""Inside other people's programs: under inference mode, on threads, in forked workers, and on Apple's GPU."""

import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from exact import one_factor_orthants
from factor_models import Items
from models import Toeplitz
from torch.utils._pytree import tree_map_only

import torchprobit
from torchprobit.data import six_cities
from torchprobit.truncated import MultivariateProbitLoss


def run(program):
    """In a process of its own, which has not yet made the tables that are kept between calls."""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.slow
@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
@pytest.mark.parametrize("covariance", ["factor", "pattern"])
def test_switching_off_gradients_changes_no_number(covariance, mode, panel, tmp_path):
    def numbers():
        if covariance == "factor":
            fit = torchprobit.fit((items := Items(n=300, p=5)).formula, items.frame, **items.options)
        else:
            fit = torchprobit.fit(panel.formula, panel.frame, id="id", occasion="t", covariance=Toeplitz())
        fit.save(tmp_path / "fit")
        loaded = torchprobit.load(tmp_path / "fit")
        turned = loaded.rotated("varimax") if covariance == "factor" else loaded
        effects = [each.marginal_effects("all", n_particles=16).se for each in (fit, loaded)]
        return np.concatenate([fit.params, turned.bse, *effects, loaded.margins().se])

    expected = numbers()
    with mode():
        assert np.array_equal(numbers(), expected, equal_nan=True)
    assert (expected[-3:] > 0).all()


@pytest.mark.slow
def test_a_first_call_under_inference_mode_leaves_later_gradients_intact():
    run("""
import torch, torchprobit
from torchprobit.data import coal_miners
def value(mean):
    return torchprobit.box_log_prob(mean, torch.eye(2) * 0.001 + 0.999, 0.0, torch.inf, n_particles=64).sum()
with torch.inference_mode():
    value(torch.zeros(2))
    fit = torchprobit.fit("breathless + wheeze ~ age", coal_miners(), weights="count")
    fit.probability("all")
value(mean := torch.zeros(2, requires_grad=True)).backward()
assert (mean.grad > 0).all() and fit.marginal_effects("all").se[0] > 0
""")


SIMULATED = """
import os
os.environ["OPENBLAS_NUM_THREADS"] = "2"
import multiprocessing, threading, torch, threadpoolctl, torchprobit
from concurrent.futures import ThreadPoolExecutor
from torchprobit.data import simulated
from torchprobit.training import Callback
torch.set_num_threads(2)
table = simulated(20_000, 3)
def fit(rows, **options):
    return torchprobit.fit("y ~ x1 + x2", table[: 3 * rows], id="id", occasion="t", **options).llf
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only there do workers start by fork")
def test_forked_workers_fit_after_their_parent_has():
    run(f"""{SIMULATED}
expected = fit(20_000)
with multiprocessing.get_context("fork").Pool(2) as pool:
    found = pool.map_async(fit, [20_000] * 2).get(timeout=100)
assert max(abs(each - expected) for each in found) < 1e-6 and torch.get_num_threads() == 2
""")


@pytest.mark.slow
def test_fits_that_overlap_on_threads_leave_the_thread_counts_as_they_were():
    run(f"""{SIMULATED}
def counts():
    blas = [each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"]
    return torch.get_num_threads(), ThreadPoolExecutor(1).submit(torch.get_num_threads).result(), blas
class Pause(Callback):
    def __init__(self):
        self.reached, self.go = threading.Event(), threading.Event()
    def on_begin(self, trainer, state):
        self.reached.set()
        self.go.wait(100)
expected = fit(300)
before, pauses, fits = counts(), [Pause(), Pause()], []
with ThreadPoolExecutor(2) as pool:
    for pause in pauses:  # The first to begin is the first to end.
        fits.append(pool.submit(fit, 300, callbacks=[pause]))
        pause.reached.wait(100)
    for pause, each in zip(pauses, fits):
        pause.go.set()
        assert each.result() == expected
assert counts() == before, (counts(), before)
""")


def test_seeds_that_differ_only_in_their_high_bits_draw_differently(household_fit):
    mean, _, covariance, lower, upper = one_factor_orthants(1, 5)
    draws = {
        "fit": lambda seed: torchprobit.fit("wheeze ~ age", six_cities(), id="child", occasion="age", seed=seed).llf,
        "simulate": lambda seed: household_fit.simulate(seed=seed).to_csv(),
        "box": lambda seed: torchprobit.box_log_prob(mean, covariance, lower, upper, seed=seed).item(),
    }
    for name, draw in draws.items():
        assert len({draw(seed) for seed in (0, 0, 2**32, 2**40, 2**63, 2**32 + 1, 1)}) == 6, name


class Single(torch.Tensor):
    """Stands in for a tensor on Apple's GPU: it says that it is on another device, where float64 is an error."""

    @staticmethod
    def __new__(cls, values):
        if values.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        made = cls._make_wrapper_subclass(cls, values.shape, values.stride(), dtype=values.dtype, device="meta")
        made.values = values
        return made

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        args, kwargs = tree_map_only(cls, lambda each: each.values, (args, kwargs or {}))
        leaves = kwargs.pop("device", None) == torch.device("cpu")
        found = function(*args, **kwargs)
        return found if leaves else tree_map_only(torch.Tensor, cls, found)


class Sending(torch.utils._python_dispatch.TorchDispatchMode):
    """Lets a tensor of the CPU be sent to that device."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if (kwargs or {}).get("device") == torch.device("meta") and function is torch.ops.aten._to_copy.default:
            return Single(
                function(
                    getattr(args[0], "values", None) if type(args[0]) is Single else args[0],
                    **kwargs | {"device": "cpu"},
                )
            )
        return function(*args, **kwargs or {})


@pytest.mark.slow
def test_a_device_without_float64_is_served_by_the_cpu(monkeypatch):
    monkeypatch.setattr("torchprobit.numerics.devices.WITHOUT_FLOAT64", ("meta",), raising=False)
    mean, _, covariance, lower, upper = (part.float() for part in one_factor_orthants(5, 3))

    def answers(placed):
        means, loss = placed(mean.clone()).requires_grad_(), MultivariateProbitLoss(3).eval()
        loss.slopes = torch.nn.Parameter(placed(torch.tensor([0.3, -0.2, 0.5])))
        boxes = torchprobit.box_log_prob(means, placed(covariance), placed(lower), math.inf, return_error=True)
        total = loss(means, placed(upper == math.inf))
        (total + boxes[0].sum()).backward()
        return total, *boxes, means.grad, loss.slopes.grad

    expected = answers(lambda tensor: tensor)
    with Sending():
        found = answers(Single)
    assert all(type(one) is Single and one.values.equal(other) for one, other in zip(found, expected, strict=True))
