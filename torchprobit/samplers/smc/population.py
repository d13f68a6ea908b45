"""The particles of a block of rows while the sampler works on them."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.model.particles import Particles, mean_and_covariance
from torchprobit.numerics import compiled
from torchprobit.numerics.resampling import ancestors
from torchprobit.samplers.smc.density import Density
from torchprobit.samplers.smc.resamplers import Resampler


def _n_batches(n_particles: int) -> int:
    return min(16, max(4, n_particles // 32))


@dataclass
class Population:
    """Weighted particles of some `Density`. Every attribute has the rows first.

    Attributes:
        points: `[N, p, M]`.
        weights: `[N, M]`, normalised.
        log_kernel, log_constant: `[N, M]` and `[N]`, of the density that the particles now follow.
        log_prob: `[N]` in float64, the estimate of that density's log integral.
        log_kappa: `[N]`, the log scale of the kernel's proposals, which it may tune in place. It is recycled too.
        acceptance: `[N]`, of the last moves.
        steps: `[N]`, taken so far.
        doublings: `[N]`, of the usual number of moves, that the particles are thought to need to mix.
        cost: `[N]` in float64, the coordinates drawn or evaluated so far. A move counts each once.
        excess: `[N, B]`, for each batch of neighbouring particles, the weight that reweighting has brought it so far.
        pilot: other particles of the same density, on which the sampler is tuned.
    """

    points: Tensor
    weights: Tensor
    log_kernel: Tensor
    log_constant: Tensor
    log_prob: Tensor
    log_kappa: Tensor
    acceptance: Tensor
    steps: Tensor
    doublings: Tensor = None  # type: ignore[assignment]
    cost: Tensor = None  # type: ignore[assignment]
    excess: Tensor = None  # type: ignore[assignment]
    pilot: "Population | None" = None

    def __post_init__(self) -> None:
        if self.cost is None:
            self.doublings, self.cost = torch.zeros_like(self.steps), torch.zeros_like(self.log_prob)
            self.excess = self.weights.new_zeros(len(self.weights), _n_batches(self.weights.shape[1]))

    @classmethod
    def of(cls, particles: Particles, density: Density, log_kappa: Tensor) -> "Population":
        """A population that takes over the particles' storage."""
        points = particles.values.mT.contiguous()
        zeros = torch.zeros_like(density.inverse_dof)
        return cls(
            points=points,
            weights=particles.log_weights.exp(),
            log_kernel=density.log_kernel(points),
            log_constant=density.log_constant(),
            log_prob=zeros.double().clone() if particles.log_prob is None else particles.log_prob.clone(),
            log_kappa=log_kappa.clone(),
            acceptance=zeros.clone(),
            steps=zeros,
        )

    @property
    def values(self) -> Tensor:
        """The particles, `[N, M, p]`."""
        return self.points.mT

    def covariance(self) -> Tensor:
        """Of each row's weighted particles, `[N, p, p]`."""
        return mean_and_covariance(self.points, self.weights)[1]

    def __getitem__(self, rows: slice | Tensor) -> "Population":
        return Population(**{name: part[rows] for name, part in vars(self).items() if part is not None})

    def __setitem__(self, rows: slice | Tensor, other: "Population") -> None:
        for name, part in vars(self).items():
            if part is not None:
                part[rows] = getattr(other, name)

    @property
    def guide(self) -> "Population":
        """The particles that steps and moves are tuned on."""
        return self if self.pilot is None else self.pilot

    def count(self, passes: Tensor | int) -> None:
        """Add this many passes over every particle to the cost."""
        self.cost += passes * self.points[0].numel()

    def log_prob_se(self) -> Tensor:
        """The Monte Carlo error `[N]` of `log_prob`, from this run alone.

        Copies of a particle stay side by side, so each batch acts as a separate sampler, and its excess is its share of
        the error.
        """
        n_batches = self.excess.shape[1]
        return (self.excess.square().sum(1) * n_batches / (n_batches - 1)).sqrt()

    def take_weights(self, weights: Tensor) -> None:
        """Replace the weights after a step, and record each batch's gain."""
        gains, n_batches = weights - self.weights, self.excess.shape[1]
        self.excess += pad(gains, (0, -gains.shape[1] % n_batches)).unflatten(1, (n_batches, -1)).sum(2)
        self.weights = weights

    def reweighted(self, log_kernel: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What a new density would give: the weights, the log of the mean increment `[N]`, and the ESS kept `[N]`.

        The ESS kept is the share that equally weighted particles would have, so it measures this step alone. It is zero
        if every particle would die.
        """
        self.count(1)
        if compiled.can_compile(self.weights):
            weights = torch.empty_like(self.weights)
            figures = self.log_prob.new_empty(2, len(self.weights))
            if compiled.ran("reweigh", self.weights, self.log_kernel, log_kernel, weights, figures):
                return weights, figures[0], figures[1].float()
        # The dead stay dead, wherever the kernel has since moved them.
        log_increment = (log_kernel - self.log_kernel).add_(self.weights.sign().sub_(1), alpha=1e31)
        largest = log_increment.amax(1, keepdim=True)
        increment = torch.threshold_(log_increment.sub_(largest).clamp_(min=-41).exp_(), 2e-18, 0.0)
        weights = self.weights * increment
        total = weights.sum(1, keepdim=True)
        kept = (total.square() / increment.mul_(weights).sum(1, keepdim=True)).where(largest > -1e29, 0.0)
        return weights.div_(total), (largest.double() + total.double().log()).squeeze(1), kept.squeeze(1)

    def resample(self, rows: Tensor, resampler: Resampler, generator: torch.Generator) -> None:
        """Give the particles of some rows `[n]` equal weights."""
        if not len(rows):
            return
        size = self.weights.shape[1]
        running_total = resampler._running_total(self.weights[rows], size, generator)
        parts = self.points, self.log_kernel, self.weights
        if all(map(compiled.can_compile, parts)) and compiled.ran("resample", *parts, rows, running_total):
            return
        parents = ancestors(running_total, size)
        self.points[rows] = self.points[rows].take_along_dim(parents[:, None], dim=2)
        self.log_kernel[rows] = self.log_kernel[rows].gather(1, parents)
        self.weights[rows] = 1 / size

    def offspring(self, size: int, resampler: Resampler, generator: torch.Generator) -> "Population":
        """Another number of particles, with equal weights. The figures of the rows are shared with this one."""
        parents = ancestors(resampler._running_total(self.weights, size, generator), size)
        return replace(
            self,
            points=self.points.take_along_dim(parents[:, None], dim=2),
            log_kernel=self.log_kernel.gather(1, parents),
            weights=self.weights.new_full(parents.shape, 1 / size),
        )
