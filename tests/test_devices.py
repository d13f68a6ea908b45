"""Placement. With `meta` as the default device, any tensor that does not follow its inputs fails."""

import math

import numpy as np
import pytest
import torch
from exact import one_factor_orthants
from models import Spatial
from torch.utils._python_dispatch import TorchDispatchMode

import torchprobit
from torchprobit.data import six_cities
from torchprobit.model import Target, radius
from torchprobit.model.shards import Shards
from torchprobit.numerics import normal
from torchprobit.numerics.devices import resolve_device
from torchprobit.samplers import GHK, SMC, Gibbs
from torchprobit.samplers.base import row_blocks
from torchprobit.training import Accelerated, MonteCarloEM
from torchprobit.truncated import MultivariateProbitLoss, TruncatedMultivariateStudentT

pytestmark = pytest.mark.filterwarnings("ignore::torchprobit.ProbitWarning")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
DEVICES = ["cpu", pytest.param("cuda", marks=needs_cuda)]
EM = MonteCarloEM(particles=16, max_iterations=2, reduction_iterations=1)
LONG = {"formula": "y ~ x", "id": "id", "occasion": "t"}
FITS = {
    "default": {"formula": "y1 + y2 + y3 ~ x", "se": "robust"},
    "general": {
        "formula": "y1 ~ x; y2 + y3 ~ urban",
        "fixed": {"sigma[y1, y2]": 0.2},
        "method": EM,
        "mstep": "conditional",
    },
    "ordinal": {"formula": "grade + y2 ~ x", "response": "ordinal", "latent": "student", "dof": 5, "cluster": "urban"},
    "mixed": {"formula": "y1 + y2 + y3 + ordinal(grade) ~ urban; censored(x, lower=-5) ~ 1", "prior": "weak"},
    "mixed_em": {
        "formula": "y1 ~ x; continuous(x) ~ urban",
        "method": EM,
        "sampler": "ghk",
        "latent": "student",
        "dof": 5,
    },
    "mixed_series": {**LONG, "formula": "censored(I(abs(x)), upper=9) ~ y", "covariance": "ar1"},
    "ordinal_em": {"formula": "grade + y2 ~ x", "response": "ordinal", "method": EM, "sampler": Gibbs(burn_in=1)},
    "choice": {**LONG, "formula": "best ~ x", "response": "multinomial", "method": EM},
    "factor": {**LONG, "covariance": "factor", "factors": 1, "prior": "weak", "se": "robust"},
    "car1": {**LONG, "covariance": "car1"},
    "groups": {"formula": "y ~ x", "id": "id", "covariance": "exchangeable", "se": "robust"},
    "effects": {"formula": "y ~ x + (x | id)", "se": "robust", "prior": "weak"},
    "crossed": {"formula": "y ~ x + (1 | id) + (1 | t)"},
    "groups_em": {"formula": "y ~ x", "id": "id", "covariance": "exchangeable", "method": EM, "sampler": "ghk"},
    "spatial": {"formula": "y ~ x", "id": "id", "covariance": Spatial(), "latent": "student", "dof": 5},
    "ragged": {**LONG, "occasion": "day", "covariance": "ar1", "prior": "weak"},
    "ar1": {**LONG, "covariance": "ar1", "method": EM, "sampler": "rejection"},
    "invariant_q": {
        **LONG,
        "invariance": "invariant_q",
        "method": EM,
        "sampler": SMC(kernel="gibbs", step_rule="exact", resampling="residual"),
    },
    "first_variance": {**LONG, "invariance": "first_variance", "method": Accelerated(max_iterations=3)},
    "projected": {**LONG, "invariance": "projected", "method": EM, "sampler": SMC(resampling="stratified")},
}


@pytest.mark.slow
@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", FITS)
def test_every_component_follows_the_device(name, device, households, panel, tmp_path):
    long = panel.frame.assign(best=(np.arange(360) % 3 == np.arange(360) // 3 % 3))
    long = long.assign(east=long.x * 100, north=0, day=np.arange(360) % 150)
    frame = (
        long
        if "id" in FITS[name] or "|" in FITS[name]["formula"]
        else households[:100].assign(grade=households.y1 + households.urban)
    )
    expected = torchprobit.fit(frame=frame, device=device, **FITS[name])

    def answers_of(fit):
        if name == "crossed":  # Its one group is too large for answers that take it whole.
            return fit.predict(effects="predicted"), fit.simulate(), fit.variance_shares()
        latent = fit.latent_means() if name == "ragged" else fit.latent_draws()
        effects = fit.marginal_effects(n_particles=16)[["estimate"]]
        return (
            fit.predict(),
            fit.predict(given="observed"),
            fit.simulate().apply(lambda own: own.rank(method="dense")),
            effects,
            latent,
        )

    with torch.device("meta"):
        for _ in range(2):  # The second one resumes.
            fit = torchprobit.fit(frame=frame, device=device, checkpoint=tmp_path / "saved", **FITS[name])
        fit.save(tmp_path / "fit.json")
        fit = torchprobit.load(tmp_path / "fit.json")
        answers = answers_of(fit)
    # Both fits have the same device and seed, so only the order of a GPU's sums can differ.
    assert np.allclose(fit.params, expected.params, rtol=0, atol=0 if device == "cpu" else 1e-4)
    assert np.isfinite(fit.params).all()
    for answer, on_host in zip(answers, answers_of(expected), strict=True):
        numbers, same = (part.select_dtypes("number").to_numpy(float) for part in (answer, on_host))
        assert np.isfinite(numbers).any(1).all()
        assert device != "cpu" or np.allclose(numbers, same, equal_nan=True)


@pytest.mark.parametrize("device", DEVICES)
def test_the_library_follows_its_inputs(device):
    mean, _, covariance, lower, upper = (part.to(device) for part in one_factor_orthants(5, 3))
    loss = MultivariateProbitLoss(3).to(device)
    with torch.device("meta"):
        law = TruncatedMultivariateStudentT(4, mean.requires_grad_(), covariance, lower, upper, n_particles=64)
        (law.log_prob(law.sample((2,))).sum() + loss(mean, lower == 0)).backward()
        found = law.mean, law.weighted_sample(16)[0], mean.grad, loss.slopes.grad
    assert all(part.device.type == device and part.isfinite().all() for part in found)


@needs_cuda
def test_cuda_agrees_with_the_cpu():
    cpu, cuda = (
        torchprobit.fit("wheeze ~ age * smoke", six_cities(), id="child", occasion="age", device=device)
        for device in ("cpu", "cuda")
    )
    assert (abs(cpu.params - cuda.params) < 4 * math.hypot(cpu.mc_error, cuda.mc_error) * cpu.bse).all()


class HostReads(TorchDispatchMode):
    """Counts the operations at which a GPU would wait for the host."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        masked = (
            name.startswith("index")
            and isinstance(args[1], list)
            and any(i is not None and i.dtype == torch.bool for i in args[1])
        )
        self.count += masked or name in (
            "_local_scalar_dense",
            "nonzero",
            "masked_select",
            "equal",
            "is_nonzero",
            "item",
        )
        return function(*args, **kwargs or {})


def host_reads(sampler, p, generator, two_sided=False):
    covariance = torch.full((p, p), 0.01).fill_diagonal_(1)
    target = Target(torch.ones(2, p), covariance, torch.zeros(2, p), torch.full((2, p), 3 if two_sided else math.inf))
    with HostReads() as reads:
        _, diagnostics = sampler(target, 256, generator)
    return reads.count, diagnostics


@pytest.mark.slow
def test_the_particle_loops_read_nothing_back(generator, monkeypatch):
    monkeypatch.setenv("TORCHPROBIT_KERNELS", "0")
    for module in normal, radius:
        monkeypatch.setattr(module, "can_branch_on", lambda tensor: False)
    for two_sided in False, True:
        assert 0 < host_reads(GHK(), 3, generator, two_sided)[0] == host_reads(GHK(), 30, generator, two_sided)[0]
    assert host_reads(Gibbs(burn_in=1), 3, generator)[0] == host_reads(Gibbs(burn_in=20), 9, generator)[0]
    for kernel in "random_walk", "gibbs":  # Only each step's adaptation reads, however many moves it has.
        count, diagnostics = host_reads(SMC(kernel=kernel, moves=40), 3, generator)
        assert count < 40 * diagnostics.rows["steps"].max()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_path_without_reads_gives_the_same_numbers(dtype, monkeypatch):
    lower, upper = torch.tensor(
        [[-math.inf, -1, 50, -math.inf, 2, -60], [math.inf, 0.5, math.inf, -45, 2.000001, -59]], dtype=dtype
    )

    def results():
        return torch.stack(
            [
                *normal.truncated_normal(lower, upper, torch.full_like(lower, 0.3), upper - lower),
                normal.log_interval_mass(lower, upper),
            ]
        )

    expected = results()
    monkeypatch.setattr(normal, "can_branch_on", lambda tensor: False)
    assert torch.allclose(results(), expected)


def test_blocks_are_larger_off_the_cpu():
    def blocks(device):
        return row_blocks(GHK(), Target(*(torch.empty(100_000, 8, device=device) for _ in range(4))), 1024)

    assert len(blocks("cpu")) > 20 * len(blocks("meta"))


def test_a_gpu_is_named_by_its_index(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert resolve_device("cuda:1") == torch.device("cuda", 1)
    with pytest.raises(torchprobit.ProbitError, match="last CUDA device here is cuda:1"):
        resolve_device("cuda:2")


def test_two_processes_on_one_gpu_are_named_as_the_cause(monkeypatch):
    def refuse(tensor):
        raise RuntimeError("NCCL error: invalid usage\nLast error:\nDuplicate GPU detected : rank 0 and rank 1")

    monkeypatch.setattr(torch.distributed, "all_reduce", refuse)
    with pytest.raises(torchprobit.ProbitError, match=r"share a GPU.*gloo"):
        Shards(0, 2).total(torch.ones(1))
