"""Integrating over a few factors f `[Q]` in place of the p outcomes.

Given f the outcomes are independent. With c = l / sqrt(1 - |l|^2) for each outcome's loadings l, and an edge e of its
interval, less the mean, in the same units, a cell's probability is Phi(u_upper) - Phi(u_lower) with u = e - c'f. So

    P = integral of phi(f) prod over outcomes of those df.

The integrand is log-concave. It is integrated by importance sampling. The points of a randomly shifted lattice are
transformed to a proposal that has about the integrand's mean and covariance, and heavier tails. Shapes: n rows, E edges
for each cell as in `finite_edges`, and M particles.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.errors import ProbitError
from torchprobit.model.observations import Observations
from torchprobit.model.particles import PARTICLE_DTYPE, Particles
from torchprobit.model.target import Target
from torchprobit.numerics import compiled
from torchprobit.numerics.lattice import lattice
from torchprobit.numerics.normal import LOG_SQRT_TAU, half_line_hazard, log_interval_mass, truncated_normal
from torchprobit.numerics.quadrature import finite_edges
from torchprobit.numerics.slicing import even_slices, slices
from torchprobit.options import option
from torchprobit.samplers.base import Diagnostics, Sampler, block_elements
from torchprobit.samplers.heywood import HeywoodCases

#: Expectation propagation ends once no mean moves by this many standard deviations, or after this many rounds. It only
#: shapes the proposal, so it need not converge fully.
TOLERANCE, MAX_ROUNDS = 0.15, 12
#: Each round after the first goes this share of the way, since updating all cells at once may oscillate.
DAMPING = 0.8
#: An outcome with longer slopes than this, a uniqueness below 0.01, is treated as a Heywood case. See `heywood`.
HEYWOOD_SLOPE = 10.0
#: In a row where such an outcome's site has this many times the precision that the others give, the factors are
#: confined to a thin slab. The normal proposal then does better than truncating for one outcome after another.
STIFFEST = 30.0
#: The independent sets of particles whose spread gives a probability's error.
ERROR_SETS = 4
#: The relative error that float32 adds to a log probability.
ROUNDING = 2e-7


class Approximation(NamedTuple):
    """A normal that is close to each row's integrand.

    Attributes:
        mean, root: `[n, Q]`, and `[n, Q, Q]` of its covariance, triangular.
        stiffness: `[n, p, E]`, roughly the mean of minus a cell's second derivative by each edge and the index c'f.
        proposal: what the particles are drawn from.
    """

    mean: Tensor
    root: Tensor
    stiffness: Tensor
    proposal: "Proposal"


class Proposal(NamedTuple):
    """The same normal without the sites of any Heywood cases, whose `cells` the draws allow for by truncation."""

    mean: Tensor
    root: Tensor
    heywood: HeywoodCases
    cells: "Cells | None"


@dataclass(frozen=True)
class Cells:
    """The cells of n rows: `edges` and `signs` `[n, p, E]`, and the outcomes' `slopes` c `[p, Q]`."""

    edges: Tensor
    signs: Tensor
    slopes: Tensor

    @classmethod
    def of(cls, target: Target) -> "Cells":
        if target.loadings is None or not target.is_normal:
            raise ProbitError(
                f"{option('sampler', 'factors')} is for {option('covariance', 'factor')}, with a normal latent vector."
            )
        stretch = (1 - target.loadings.double().square().sum(1, keepdim=True)).rsqrt()
        edges, signs = finite_edges(target.lower - target.mean, target.upper - target.mean)
        return cls(*(part.to(PARTICLE_DTYPE) for part in (edges * stretch, signs, target.loadings * stretch)))

    def __getitem__(self, rows: slice | Tensor) -> "Cells":
        return replace(self, edges=self.edges[rows], signs=self.signs[rows])

    def parts(self, width: int) -> list[slice]:
        """The rows, in blocks small enough that `width` numbers for each edge stay in the cache."""
        size = max(1, 2 * block_elements(self.edges.device) // (width * self.edges[0].numel()))
        return slices(len(self.edges), size)

    def standardised(self, factors: Tensor) -> Tensor:
        """u `[n, p, E, M]` at factors `[n, Q, M]`."""
        return self.edges[..., None] - (self.slopes @ factors)[:, :, None]

    def intervals(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and upper ends `[n, p, M]`."""
        signs = self.signs[..., None]
        return u[:, :, 0].where(signs[:, :, 0] < 0, -math.inf), u[:, :, -1].where(signs[:, :, -1] > 0, math.inf)

    def at(self, factors: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihood `[n, M]` at factors `[n, Q, M]`, and its slopes g `[n, p, E, M]` by each u."""
        if _suits_kernels(factors):
            found = factors.new_empty(factors.shape[::2]), factors.new_empty(*self.edges.shape, factors.shape[2])
            if compiled.ran("cells", self.edges, self.signs, self.slopes, factors, *found, module="factors"):
                return found
        u = self.standardised(factors)
        log_mass = log_interval_mass(*self.intervals(u))
        return log_mass.sum(1), self.slopes_at(u, log_mass)

    def means(self, factors: Tensor, log_weights: Tensor) -> Tensor:
        """Add the log-likelihood to `log_weights` `[n, M]`, and take weighted means in each half of the particles.

        The result `[2, n, p E + Q, 1 + Q]` has the means of g and then of f, times 1 and times f.
        """
        n_rows, size, count = factors.shape
        arrays = (self.edges, self.signs, self.slopes)
        means = factors.new_empty(2, n_rows, self.edges[0].numel() + size, 1 + size)
        if _suits_kernels(factors, sets=2) and compiled.ran(
            "means", *arrays, factors, log_weights, means, module="factors"
        ):
            return means
        for part in self.parts(count):
            log_likelihood, g = self[part].at(factors[part])
            log_weights[part] += log_likelihood
            shares = log_weights[part].unflatten(1, (2, -1)).log_softmax(2).clamp_(min=-30).exp_().flatten(1)
            values = torch.cat([g.flatten(1, 2), factors[part]], 1)
            weighted = pad(factors[part], (0, 0, 1, 0), value=1)
            for half, pair in enumerate(
                zip(values.chunk(2, 2), (weighted * shares[:, None]).mT.chunk(2, 1), strict=True)
            ):
                means[half, part] = torch.bmm(*pair)
        return means

    def slopes_at(self, u: Tensor, log_mass: Tensor | None = None) -> Tensor:
        """The slopes g of each cell's log probability by its u."""
        signs = self.signs[..., None]
        if u.shape[2] == 1:
            return half_line_hazard(u * signs).mul_(signs)
        log_mass = log_interval_mass(*self.intervals(u)) if log_mass is None else log_mass
        return (u.square() / -2 - LOG_SQRT_TAU - log_mass[:, :, None]).clamp_(-25, 25).exp_().mul_(signs)

    @cached_property
    def _products(self) -> Tensor:
        return (self.slopes[:, :, None] * self.slopes[:, None]).flatten(1)

    def precision(self, stiffness: Tensor) -> Tensor:
        """I + the sum of h c c', `[n, Q, Q]` in float64, from each cell's h `[n, p]`."""
        size = self.slopes.shape[1]
        return (stiffness @ self._products).view(-1, size, size).double() + self.slopes.new_ones(size).diag()

    def approximation(self) -> Approximation:
        """The normal approximation, by expectation propagation (Minka 2001) over all cells at once.

        Each cell's probability is replaced by a site  exp(linear x - stiffness x^2 / 2)  in its index x = c'f. The site
        is chosen so that the two agree on the mean and variance of x, given the other sites.
        """
        stiffness, linear = self.edges.new_zeros(2, *self.edges.shape[:2])
        mean = self.edges.new_zeros(len(self.edges), self.slopes.shape[1])
        spread = torch.ones_like(mean).diag_embed()
        for count in range(MAX_ROUNDS):
            index = mean @ self.slopes.T
            variance = spread.flatten(1) @ self._products.T
            others = (1 - stiffness * variance).clamp_(min=1e-4).reciprocal_()
            index = index.sub_(linear * variance).mul_(others)
            variance = variance.mul_(others)
            scale = (1 + variance).rsqrt_()[..., None]
            u = (self.edges - index[..., None]).mul_(scale)
            g = self.slopes_at(u[..., None])[..., 0]
            by_edge = (u + g.sum(2, keepdim=True)).mul_(g)
            curvature = by_edge.sum(2).clamp_(0, 1).mul_(scale[..., 0].square())
            others = (1 - curvature * variance).clamp_(min=1e-4).reciprocal_()
            share = 1.0 if count == 0 else DAMPING
            stiffness.lerp_(curvature * others, share)
            linear.lerp_((curvature * index - g.sum(2) * scale[..., 0]).mul_(others), share)
            lower = torch.linalg.cholesky(self.precision(stiffness))
            root = lower.inverse().mT.to(mean)
            spread, before = root @ root.mT, mean
            mean = (spread @ (linear @ self.slopes)[..., None])[..., 0]
            if count and ((mean - before)[:, None] @ lower.to(mean)).norm(dim=2).max() < TOLERANCE:
                break
        # A cell that is much sharper than the others acts as a step, whose curvature is in proportion to the density
        # there.
        at_step = 2 * g.abs() * scale * (1 - scale.square()) ** 2
        return Approximation(
            mean, root, by_edge.clamp_(0, 1) * scale.square() + at_step, self._proposal(stiffness, linear, mean, root)
        )

    def _proposal(self, stiffness: Tensor, linear: Tensor, mean: Tensor, root: Tensor) -> Proposal:
        """The proposal from the sites. It takes up to two Heywood cases for each factor, since they tend to come in
        pairs.
        """
        longest = self.slopes.norm(dim=1).topk(min(len(self.slopes), 2 * self.slopes.shape[1]))
        if not len(heywood := longest.indices[longest.values > HEYWOOD_SLOPE].sort().values):
            return Proposal(mean, root, HeywoodCases(root[:, :0], root[:, :0], mean[:, :0], mean[:, :0]), None)
        others = self.precision(stiffness.index_fill(1, heywood, 0)).inverse().to(linear)
        is_drawn = stiffness[:, heywood] * (others.flatten(1) @ self._products[heywood].T) < STIFFEST
        is_kept = torch.ones_like(linear).index_copy_(1, heywood, (~is_drawn).to(linear))
        root = torch.linalg.cholesky(self.precision(stiffness * is_kept)).inverse().mT
        mean = (root @ root.mT @ (linear * is_kept @ self.slopes).double()[..., None]).to(linear)
        cells = Cells(self.edges[:, heywood], self.signs[:, heywood] * is_drawn[..., None], self.slopes[heywood])
        lower, upper = (edge[..., 0] for edge in cells.intervals(cells.standardised(mean)))
        return Proposal(
            mean[..., 0], root.to(linear), HeywoodCases.of(cells.slopes.double() @ root, lower, upper), cells
        )


def draw(normal: Approximation, n_particles: int, generator: torch.Generator, sets: int = 1) -> tuple[Tensor, Tensor]:
    """Draw factors `[n, Q, M]` in independent sets, with the log `[n, M]` of their prior density over the
    proposal's.
    """
    mean, root, heywood, cells = normal.proposal
    n_rows, size = mean.shape
    n_cases = heywood.lower.shape[1]
    shifts = [mean.new_empty(n_rows, count, sets).uniform_(generator=generator) for count in (size, n_cases)]
    # The tails may be as wide as the prior's. In more dimensions, widening them costs more ESS, so there is less of it.
    tails = mean.new_tensor([1 + 0.5 / math.sqrt(size + 1), 0.15 / size**2])
    given = (
        lattice(size + n_cases, n_particles // sets, mean.device),
        torch.cat(shifts, dim=1),
        tails,
        mean,
        root,
        heywood,
    )
    factors = mean.new_empty(n_rows, size, n_particles)
    log_weights = mean.new_empty(n_rows, n_particles)
    if not (_suits_kernels(given[0]) and compiled.ran("draw", *given, factors, log_weights, module="factor_draws")):
        factors, log_weights = _draw_in_torch(*given)
    log_weights += root.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
    return factors, log_weights if cells is None else log_weights.sub_(cells.at(factors)[0])


def _draw_in_torch(
    points: Tensor, shifts: Tensor, tails: Tensor, mean: Tensor, root: Tensor, heywood: HeywoodCases
) -> tuple[Tensor, Tensor]:
    uniforms = (points[:, None] + shifts[..., None]).frac_().flatten(2)
    size = mean.shape[1]
    plain = uniforms.mul_(2).sub_(1).clamp_(-1 + 2**-23, 1 - 2**-23).erfinv_().mul_(math.sqrt(2))
    squares = plain[:, :size].square()
    scores = plain[:, :size] * (squares * tails[1] + tails[0])
    log_weights = (squares / 2 + (3 * tails[1] * squares + tails[0]).log_()).sum(1)
    if len(points) > size:
        inside, log_mass = heywood.moved_inside(scores, plain[:, size:])
        scores, log_weights = inside, log_weights + log_mass + (inside.square() - scores.square()).sum(1) / 2
    factors = torch.baddbmm(mean[..., None], root, scores)
    return factors, log_weights - factors.square().sum(1) / 2


def _suits_kernels(particles: Tensor, sets: int = 1) -> bool:
    """Whether the compiled kernels can take these particles."""
    return compiled.can_compile(particles) and particles.shape[-1] % (sets * compiled.LANES) == 0


def suits(target: Target) -> bool:
    """Whether integrating over its factors is the quicker way."""
    return target.loadings is not None and target.is_normal and len(target.loadings) > 2 * target.loadings.shape[1] + 4


def weighted_factors(
    cells: Cells, n_particles: int, generator: torch.Generator, sets: int = 1
) -> tuple[Tensor, Tensor]:
    """Factors `[n, Q, M]` given the boxes, with log weights `[n, M]` whose exponentials have the mean P."""
    factors, log_weights = draw(cells.approximation(), n_particles, generator, sets)
    for part in cells.parts(n_particles):
        log_weights[part] += cells[part].at(factors[part])[0]
    return factors, log_weights


def factor_blocks(boxes: Target | Observations, n_particles: int) -> list[slice]:
    """The rows, in blocks that are large enough to outweigh the cost of a call."""
    most = min(block_elements(boxes.lower.device) // 2 // boxes.lower.shape[1], 2**19 // n_particles, 2048)
    return even_slices(len(boxes), max(8, most))


def log_prob_and_error(target: Target, n_particles: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """The log probabilities `[N]` and their errors `[N]`."""
    log_prob, error = target.mean.new_empty(2, len(target))
    for rows in factor_blocks(target, n_particles):
        log_weights = weighted_factors(Cells.of(target[rows]), n_particles, generator, ERROR_SETS)[1].double()
        log_prob[rows] = log_weights.logsumexp(1) - math.log(n_particles)
        shares = log_weights.softmax(1).unflatten(1, (ERROR_SETS, -1)).sum(2)
        error[rows] = (shares.std(1) * math.sqrt(ERROR_SETS)).hypot(ROUNDING * (1 + log_prob[rows].abs()))
    return log_prob.clamp_(max=0), error


class Factors(Sampler):
    """For `covariance=factor`: weighted factors, and exact draws of the outcomes given them, at a cost linear in p."""

    thread_safe, _algorithm = True, "factors"

    def forward(self, target: Target, n_particles: int, generator: torch.Generator) -> tuple[Particles, Diagnostics]:
        cells, mean = Cells.of(target), target.mean[..., None]
        factors, log_weights = weighted_factors(cells, n_particles, generator)
        uniforms = mean.new_empty(*target.mean.shape, n_particles).uniform_(generator=generator)
        errors, _ = truncated_normal(*cells.intervals(cells.standardised(factors).to(mean)), uniforms)
        points = (errors + cells.slopes @ factors) * (1 + cells.slopes.square().sum(1, keepdim=True)).rsqrt() + mean
        points = points.clamp_(target.lower[..., None], target.upper[..., None])
        log_prob = log_weights.double().logsumexp(1) - math.log(n_particles)
        particles = Particles(points.mT, log_weights.to(mean).log_softmax(1).clamp_(min=-80), log_prob)
        return particles, Diagnostics({"ess": particles.ess()})

    def require_able(self, target: Target) -> None:
        Cells.of(target)
