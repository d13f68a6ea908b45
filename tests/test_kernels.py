"""The compiled kernels: their functions, their conformance in the tails, their threads and their cache."""

import math
import os
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from exact import one_factor_log_prob
from factor_models import Items
from numba.core.event import install_recorder
from scipy import special, stats

import torchprobit
from torchprobit import kernels
from torchprobit.data import simulated
from torchprobit.inference import fused_information
from torchprobit.inference.e_step import Wanted
from torchprobit.inference.evaluation import evaluate
from torchprobit.inference.integrators import MonteCarlo
from torchprobit.invariance import Correlation
from torchprobit.kernels import compiling, normal
from torchprobit.kernels.compiling import entry
from torchprobit.kernels.lanes import put, take
from torchprobit.model import Observations, Parameters, SharedCoefficients
from torchprobit.model.basis import Basis
from torchprobit.model.model import Model
from torchprobit.samplers import GHK
from torchprobit.training import Accelerated, MonteCarloEM


def test_the_normals_functions_have_single_precision():
    def tabulate(x, out):
        for first in range(0, len(x), 16):
            own = take(x, first)
            put(out[0], first, normal.cdf(own))
            put(out[1], first, normal.quantile(normal.cdf(own)))
            put(out[2], first, normal.hazard(own))
            put(out[3], first, normal.hazards(own - 0.5, own)[0])

    x, found = np.linspace(-11, 3, 1600, dtype=np.float32), np.empty((4, 1600), np.float32)
    entry(tabulate)(x, found)
    x = x.astype(float)
    assert found[0] == pytest.approx(special.ndtr(x), rel=2e-5, abs=0)
    assert found[1] == pytest.approx(x, abs=2e-5)
    assert found[2] == pytest.approx(stats.norm.pdf(x) / special.ndtr(x), rel=1e-5)
    assert found[3] == pytest.approx(stats.norm.pdf(x - 0.5) / (special.ndtr(x) - special.ndtr(x - 0.5)), rel=1e-4)


def far_rows(response, dof):
    """Five coordinates with one factor, in rows from ordinary to 25 standard deviations out, and their likelihood."""
    n, generator = 12, torch.Generator().manual_seed(0)
    x = torch.randn(n, 5, 2, generator=generator, dtype=torch.float64)
    x[-3:, 0, 0] = torch.tensor([-6, -12, -25])
    design, weights = SharedCoefficients(x), torch.linspace(0.5, 2, n, dtype=torch.float64)
    codes = torch.randint(2 if response == "binary" else 4, (n, 5), generator=generator).double()
    codes[-3:, 0], codes[0, 1] = codes.max(), torch.nan
    rows = replace(Observations.ordinal(design, codes, [int(codes[-1, 0]) + 1] * 5, weights), dof=dof)
    loadings = torch.tensor([0.7, -0.5, 0.6, 0.3, -0.8], dtype=torch.float64)
    cuts = torch.tensor([-0.6, 0.1, 0.9], dtype=torch.float64) if response == "ordinal" else None
    point = Parameters(torch.tensor([1.0, -0.4], dtype=torch.float64), loadings.outer(loadings).fill_diagonal_(1), cuts)
    radii = torch.linspace(-9, 1.5, 85, dtype=torch.float64).exp() if math.isfinite(dof) else torch.ones(1).double()
    shares = stats.chi.pdf(radii, dof, scale=dof**-0.5) * radii.numpy() / 8 if math.isfinite(dof) else [1.0]

    def loglik(locations):
        target = rows.target(point.with_locations(locations))
        edges = [edge.nan_to_num(posinf=1e8, neginf=-1e8) - target.mean for edge in (target.lower, target.upper)]
        given = [one_factor_log_prob(target.mean * 0, loadings, *(edge * s for edge in edges)) for s in radii]
        return weights @ (torch.stack(given) + torch.tensor(shares).log()[:, None]).logsumexp(0)

    space = Correlation().space(design).with_thresholds(rows.response.n_thresholds)
    return Model(rows, space, Basis.identity(rows)), point, loglik


@pytest.mark.slow
@pytest.mark.parametrize("dof", [math.inf, 4.0])
@pytest.mark.parametrize("response", ["binary", "ordinal"])
def test_both_agree_with_exact_answers_deep_in_the_tails(response, dof, generator, monkeypatch):
    model, point, loglik = far_rows(response, dof)
    locations, k = point.locations().clone().requires_grad_(), len(point.locations())
    (score,) = torch.autograd.grad(value := loglik(locations), locations, create_graph=True)
    curvature = torch.stack([torch.autograd.grad(part, locations, retain_graph=True)[0] for part in score])
    exact, found = torch.cat([value[None], score, -curvature.flatten()]).detach(), []
    for enabled in "10":
        monkeypatch.setenv("TORCHPROBIT_KERNELS", enabled)
        runs = [evaluate(model, point, MonteCarlo(GHK(), 2048, generator), Wanted(information=2048)) for _ in range(16)]
        own = [
            torch.cat([run.score.new_tensor([run.loglik]), run.score[:k], run.observed.matrix[:k, :k].flatten()])
            for run in runs
        ]
        own = torch.stack(own)
        assert ((own.mean(0) - exact).abs() < 5 * own.std(0) / 4 + 1e-3 * exact.abs().clamp(min=1)).all()
        found.append(torch.stack([torch.cat([run.score, run.observed.matrix.flatten()]) for run in runs]))
    # Of sigma's entries the factor model says nothing, so there the two are held to each other.
    noise = (found[0].var(0) + found[1].var(0)).sqrt() / 4
    assert ((found[0].mean(0) - found[1].mean(0)).abs() < 5 * noise + 1e-3 * found[1].mean(0).abs()).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchprobit.ProbitWarning")
@pytest.mark.parametrize(
    "method", ["accelerated", MonteCarloEM(particles=200, max_iterations=2, reduction_iterations=0)]
)
def test_a_seed_gives_the_same_numbers_on_any_number_of_threads(method):
    fits, frame = [], simulated(4500, 4)
    for threads in 3, 1:
        torch.set_num_threads(threads)
        fits.append(torchprobit.fit("y ~ x1", frame, id="id", occasion="t", method=method))
        assert torch.get_num_threads() == threads
    assert (fits[0].params.equals(fits[1].params), fits[0].llf) == (True, fits[1].llf)


PROGRAM = """
import sys, numpy as np, torchprobit.api
from torchprobit.kernels import kernel
assert "numba" not in sys.modules
weights, figures = np.full((1, 16), 1 / 16, np.float32), np.zeros((2, 1))
kernel("moves", "reweigh")(weights, weights * 0, weights * 16, weights * 0, figures)
assert abs(figures - 1).max() < 1e-5
"""


@pytest.mark.slow
def test_jobs_that_start_together_compile_once_and_no_cache_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    jobs = [
        subprocess.Popen(
            [sys.executable, "-c", PROGRAM],
            env=os.environ | {"TORCHPROBIT_CACHE": str(tmp_path / name)},
            stderr=subprocess.PIPE,
            text=True,
        )
        for name in ("cache", "cache", "file/cannot be made")
    ]
    said = [job.communicate(timeout=300)[1] for job in jobs]
    assert [job.returncode for job in jobs] == [0, 0, 0], said
    assert sorted("compiling" in text for text in said[:2]) == [False, True]
    assert "set TORCHPROBIT_CACHE" in said[2]


@pytest.mark.parametrize(
    ("suffix", "contents"), [("nbi", b""), ("nbc", b""), ("nbc", pickle.dumps(("stale",))), ("nbc", None)]
)
def test_a_damaged_cache_is_compiled_again_once(tmp_path, monkeypatch, suffix, contents):
    monkeypatch.setattr(compiling, "_cache_folder", lambda: tmp_path)

    def compilations():
        with install_recorder("numba:compile") as recorder:
            assert compiling.entry(doubled)(2) == 4
        return len(recorder.buffer)

    assert compilations() > 0
    for path in tmp_path.rglob(f"*.{suffix}"):
        whole = path.read_bytes()  # With no other contents, part of the machine code is lost.
        path.write_bytes(whole[:200] + bytes(500) + whole[700:] if contents is None else contents)
    assert compilations() > 0
    assert compilations() == 0


def doubled(number):
    return 2 * number


def test_each_version_of_numba_has_its_own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHPROBIT_CACHE", str(tmp_path))
    present = compiling._cache_folder.__wrapped__()
    monkeypatch.setattr(compiling.numba, "__version__", "0.1")
    assert compiling._cache_folder.__wrapped__() != present


OF_GHK, OF_FACTORS = ["integrate", "hessian", "curvature", "add"], ["cells", "means", "draw"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "failing",
    [*OF_GHK, *OF_FACTORS, "moments", "reweigh", "resample", "log_kernels", "random_walk", "gibbs_sweep"],
)
def test_where_a_kernel_cannot_be_compiled_torch_takes_over_and_says_so(failing, monkeypatch, capsys):
    def fail(*arguments):
        raise kernels.CompilingError("no such instruction")

    def fit(**options):
        return torchprobit.fit(items.formula, items.frame, **options)

    items, load = Items(n=200, p=3, q=1), kernels.kernel
    exact, em = fit(), MonteCarloEM(particles=128, reduction_iterations=10)
    monkeypatch.setattr(kernels, "kernel", lambda module, name: fail if name == failing else load(module, name))
    monkeypatch.setattr(kernels, "_failures", [])
    monkeypatch.setattr(fused_information, "MOST_COORDINATES", 3 * (failing == "hessian"))
    users = {
        **{name: {"method": Accelerated(quadrature=False)} for name in OF_GHK},
        **dict.fromkeys(OF_FACTORS, items.options),  # One factor leaves the three correlations free.
        "gibbs_sweep": {"method": em, "sampler": "gibbs"},
    }
    found, said = fit(**users.get(failing, {"method": em})), capsys.readouterr().err
    assert said.count("no such instruction") == said.count("slower PyTorch code") == 1
    assert (abs(found.params[:6] - exact.params[:6]) / exact.bse[:6]).max() < 4 * found.mc_error + 0.01


@pytest.mark.slow
def test_a_numba_that_cannot_be_imported_is_survived():
    program = "import sys; sys.modules['numba'] = None; import torch, torchprobit;"
    program += "print(torchprobit.box_log_prob(torch.zeros(3), (torch.eye(3) + 1) / 2, 0.0, torch.inf).exp().item())"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=300)
    assert "slower PyTorch code" in done.stderr
    assert float(done.stdout) == pytest.approx(1 / 4, abs=1e-3)
