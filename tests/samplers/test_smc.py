import numpy as np
import pytest
import torch
from scipy.stats import multivariate_t, truncnorm

from torchprobit import ProbitError
from torchprobit.model import Particles, Target
from torchprobit.numerics.resampling import SCHEMES, ancestors
from torchprobit.samplers import SMC, Minimax
from torchprobit.samplers.smc import Density, Kernel, Population
from torchprobit.testing import ExactBoxes

SIGMA = torch.tensor([[1.0, 0.7], [0.7, 2.0]], dtype=torch.float64)


def quadrant(means):
    mean = torch.tensor(means, dtype=torch.float64)
    return Target(mean, SIGMA, torch.zeros_like(mean), torch.full_like(mean, torch.inf))


def test_student_density_agrees_with_scipy():
    density = Density.of(quadrant([[0.3, -1.0]])).with_inverse_dof(1 / 5)
    points = torch.tensor([[[0.5, 3.0], [2.0, 0.1]]], dtype=torch.float64)
    ours = density.log_kernel(points)[0] + density.log_constant() - np.log(2 * np.pi)
    assert ours.numpy() == pytest.approx(multivariate_t([0.3, -1.0], SIGMA.numpy(), df=5).logpdf(points[0].T.numpy()))


@pytest.mark.slow
def test_the_box_stage_ends_at_the_student_probability(generator):
    paths = [SMC()(quadrant([[-1.0, -2.0]]), 500, generator)[1].path for _ in range(20)]
    estimates = np.exp([path["log_prob"][path["theta_box"].isfinite()][-1].item() for path in paths])
    exact = multivariate_t([1.0, 2.0], SIGMA.numpy(), df=3).cdf([0, 0], maxpts=100_000, random_state=0)
    assert abs(estimates.mean() - exact) < 4 * estimates.std(ddof=1) / np.sqrt(20)


def test_rows_follow_their_own_paths_and_acceptance_settles(generator):
    _, diagnostics = SMC(acceptance=0.5)(quadrant([[3.0, 3.0], [-4.0, -4.0]]), 2000, generator)
    easy, hard = diagnostics.rows["steps"]
    assert hard > 3 * easy
    assert diagnostics.rows["acceptance"][1] == pytest.approx(0.5, abs=0.05)


def test_a_row_whose_particles_would_all_die_recovers(generator):
    # With so few particles and so bold a step rule, steps that leave no particle in the box are common.
    particles, _ = SMC(bridge="gaussian", ess_threshold=0.2, moves=10)(quadrant([[-3.0, -3.0]] * 50), 20, generator)
    assert (particles.values >= 0).all()
    assert particles.log_prob.isfinite().all()


def test_a_large_change_takes_sub_steps(generator):
    sampler, source = SMC(), quadrant([[0.5, 0.5]])
    steps = [
        sampler.update(sampler(source, 1000, generator)[0], source, quadrant([mean]), 1000, generator)[1].rows["steps"]
        for mean in ([0.52, 0.49], [-3.0, 4.0])
    ]
    assert steps[0] == 1
    assert steps[1] > 2


def test_many_moves_do_not_shrink_a_small_population(generator):
    target = quadrant([[0.0, 50.0]] * 400)
    particles, _ = SMC()(target, 100, generator)
    for _ in range(30):
        particles, _ = SMC().update(particles, target, target, 100, generator)
    squares = (particles.values[..., 0].square() * particles.log_weights.exp()).sum(1)
    assert abs(squares.mean() - truncnorm.moment(2, 0, np.inf)) < 4 * squares.std() / 20


@pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)
def test_resampling_is_unbiased_and_spares_the_dead(scheme, generator):
    weights = torch.tensor([0.0, 0.42, 0.05, 0.0, 0.53, 0.0])
    parents = ancestors(scheme(weights.repeat(4000, 1), 7, generator), 7)
    counts = torch.nn.functional.one_hot(parents, 6).sum(1).double()
    assert ((counts.mean(0) - 7 * weights).abs() <= 4 * counts.std(0) / 4000**0.5).all()


@pytest.mark.parametrize("setting", [{"bridge": "cauchy"}, {"moves": 0}, {"ess_threshold": 1.5}, {"recycle": True}])
def test_bad_settings_are_named(setting):
    with pytest.raises(ProbitError, match=next(iter(setting))):
        SMC(**setting)


@pytest.mark.parametrize("n_particles", [40, 200, 1000])
def test_no_particle_gets_a_jump_that_its_own_half_has_shaped(n_particles, generator):
    """That would bias EM's correlations. Here the second half lies on one point, so the first can hardly move."""
    density = Density.of(Target(torch.zeros(4, 2), torch.eye(2), torch.full((4, 2), -9.0), torch.full((4, 2), 9.0)))
    values, half = torch.randn(4, n_particles, 2, generator=generator), n_particles // 32 * 16
    values[:, half:] = 0
    population = Population.of(Particles.equally_weighted(values.clone()), density, torch.zeros(4))
    SMC(stretches=0).annealer.mixer.kernel.apply(population, density, 4, generator)
    assert (population.values - values)[:, :half].abs().max() < 0.05 < population.values[:, half:].std()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "p", "n_particles", "depth", "runs"),
    [
        ({}, 8, 128, 1, 1200),
        ({}, 16, 256, 1, 150),
        ({}, 16, 256, 2, 150),
        ({"waste_free": True}, 8, 128, 1, 400),
        ({"waste_free": True}, 16, 256, 2, 100),
    ],
)
def test_the_probability_is_unbiased_and_knows_its_error(settings, p, n_particles, depth, runs, generator):
    boxes = ExactBoxes.markov([-depth] * p, 0.5, 0, torch.inf)
    particles, diagnostics = SMC(**settings)(boxes.repeated(runs), n_particles, generator)
    errors, means = particles.log_prob - boxes.log_prob, boxes.errors(particles)[0].mean(1)
    for zero in errors.expm1(), means:
        assert zero.mean().abs() < 4 * zero.std() / runs**0.5
    # The spread of the runs is itself known to 1 / sqrt(2 runs), and batch means to a tenth.
    stated = diagnostics.rows["log_prob_se"].square().mean().sqrt()
    assert stated / errors.std() == pytest.approx(1, abs=0.1 + 3 / (2 * runs) ** 0.5)


def test_stretches_alone_keep_exact_draws_exact(generator, backend):
    boxes = ExactBoxes.markov([-1, 0.5, 0], 0.5, [0, -torch.inf, -1], [torch.inf, 0, 2])
    draws = Minimax()(target := boxes.repeated(64), 1024, generator)[0]
    before, density = draws.values.clone(), Density.of(target)
    population = Population.of(draws, density, torch.full((64,), -40.0))
    SMC(stretches=20).annealer.mixer.kernel.apply(population, density, 1, generator)
    assert (population.values - before).abs().mean() > 0.1
    assert torch.allclose(population.log_kernel, density.log_kernel(population.points), atol=1e-3)
    for errors in boxes.errors(Particles.equally_weighted(population.values)):
        assert (errors.mean(0).abs() < 4 * errors.std(0) / 8).all()


def test_a_kernel_that_mixes_slowly_gets_more_moves_and_costs_more(generator):
    target = ExactBoxes.markov([-1] * 4, 0.5, 0, torch.inf).repeated(8)
    usual, slow = (SMC(**own)(target, 64, generator)[1].means() for own in ({}, {"acceptance": 0.9, "stretches": 0}))
    assert slow["moves"] > 4 * usual["moves"]
    assert slow["cost"] > 2 * usual["cost"]
    figures = SMC(pilot=False, step_rule="fixed", retreat=False)(target, 512, generator)[1].means()
    assert figures["cost"] == 512 * 4 * (1 + figures["steps"] * (1 + 4 + 3))


def test_half_of_the_particles_may_weigh_nothing(generator):
    """Waste-free resampling tunes the kernel before it resamples."""
    density = Density.of(quadrant([[0.0, 0.0]]))
    log_weights = torch.tensor([0.0, -torch.inf]).repeat_interleave(8).log_softmax(0)[None].double()
    draws = Particles(torch.rand(1, 16, 2, generator=generator).double(), log_weights)
    assert (
        SMC().annealer.mixer.kernel.tuned(Population.of(draws, density, torch.zeros(1)), density).roots.isfinite().all()
    )


@pytest.mark.slow
def test_particles_that_are_stuck_end_the_draw_soon(generator):
    class Still(Kernel):
        def move(self, population, density, generator):
            return population.values

    with pytest.raises(ProbitError, match="stuck"):
        SMC(kernel=Still(), pilot=False)(quadrant([[-30, -30]]), 16, generator)
