"""Normal probabilities of boxes for a Markov series, to about eight digits, at a cost linear in its length.

With z_t = r_t z_(t-1) + sqrt(1 - r_t^2) e_t, the probability is a chain of integrals over one interval each, which
`kernels.markov` takes in turn. They run on the host.

Shapes: n series of p members, and D directions along which the edges and the links r move. All is float64.
"""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit import kernels
from torchprobit.errors import ProbitError
from torchprobit.memory import require_memory
from torchprobit.numerics.places import marked_first, products_between

#: The most Gauss-Legendre nodes in a panel.
MOST_NODES = 48
#: Correlations are capped at this, since the nodes needed grow as 1 / sqrt(1 - r).
STRONGEST = 1 - 1e-10
#: If a series' most likely path has an innovation beyond this many standard deviations, its nodes may miss what matters
#: once a member is left out. `given_the_others` then integrates afresh for each member.
LARGEST_INNOVATION = 4.0
#: Members with a smaller correlation are treated as independent, which matches the eight digits above.
NEGLIGIBLE = 1e-7


class Series:
    """A batch of series in which the members marked in `kept` `[n, p]` are moved to the front.

    The other members have no edges, and are integrated out. A link is a member's correlation with the one before it.
    """

    def __init__(self, kept: Tensor) -> None:
        self.kept, self.is_whole = kept, bool(kept.all())
        self.order = marked_first(kept)

    def gathered(self, by_member: Tensor) -> Tensor:
        """Reorder `[n, p, ...]` so that the kept members come first."""
        if self.is_whole:
            return by_member
        return by_member[torch.arange(len(self.kept), device=self.order.device)[:, None], self.order]

    def links(self, correlations: Tensor) -> Tensor:
        """The links `[p]` or `[n, p]` of the reordered series, from the neighbours' correlations `[..., p - 1]`."""
        if not self.is_whole:
            correlations = products_between(correlations, self.order.cummax(1).values) * self.gathered(self.kept)[:, 1:]
        return pad(correlations, (1, 0)).clamp(-STRONGEST, STRONGEST)

    def derivatives(self, lower: Tensor, upper: Tensor, links: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Integrate at centred edges `[n, p]`, given the slopes `[n, p, 3, D]` of the reordered edges and links.

        Returns the log probabilities `[n]`, their gradients `[n, p, 3]` by those three, and C `[n, p, 3, D]`, where
        slopes'C + C'slopes is the Hessian of a probability over that probability.
        """
        found = lower.new_zeros(len(lower)), slopes.new_zeros(slopes.shape[:3]), torch.zeros_like(slopes)
        log_prob, gradient, half = self._run("derivatives", lower, upper, links, slopes, found)
        return log_prob, gradient, half

    def _run(self, name: str, lower: Tensor, upper: Tensor, links: Tensor, more: Tensor, out: Any) -> list[Tensor]:
        nodes = 30 * (1 - links.square()).rsqrt().sum(-1).max()
        require_memory(32 * float(nodes), "The nodes of a series whose correlations are so near to 1")
        given = self.kept.sum(1), self.gathered(lower), self.gathered(upper), links.expand_as(lower), more, *out
        arrays = [np.require(part.detach().cpu().numpy(), requirements=["C", "W"]) for part in given]
        if not kernels.ran("markov", name, _rules(), *arrays):
            raise ProbitError(
                "A Markov series is integrated by a compiled kernel. Set TORCHPROBIT_KERNELS=0 to do without."
            )
        return [torch.from_numpy(array).to(lower.device) for array in arrays[-len(out) :]]


def log_probability(lower: Tensor, upper: Tensor, correlations: Tensor) -> Tensor:
    """Log probabilities `[n]` from centred edges `[n, p]` and neighbours' correlations `[..., p - 1]`.

    They can be differentiated once.
    """
    series = Series(lower.isfinite() | upper.isfinite())
    links = series.links(correlations).expand_as(lower)
    log_prob, gradient, _ = series.derivatives(lower, upper, links.detach(), lower.new_empty(*lower.shape, 3, 0))
    variables = torch.stack([series.gathered(lower), series.gathered(upper), links], dim=2)
    variables = variables.where(variables.isfinite(), 0.0)
    return log_prob.clamp(max=0) + (gradient * (variables - variables.detach())).sum((1, 2))


def given_the_others(lower: Tensor, upper: Tensor, correlations: Tensor, wanted: Tensor, kept: Tensor) -> Tensor:
    """The probabilities `[C, n, p]` that each member is between the `wanted` edges `[C, 2, n, p]`, given the others.

    Those that are not `kept` `[n, p]` must have no edges, and get no answer.
    """
    series = Series(kept)
    links = series.links(correlations).expand_as(lower)
    intervals = series.gathered(wanted.permute(2, 3, 0, 1))
    out = torch.zeros_like(intervals[..., 0]), torch.zeros_like(lower[:, 0])
    found, innovations = series._run("given_the_others", lower, upper, links, intervals, out)
    for row in (innovations > LARGEST_INNOVATION).nonzero()[:, 0]:
        edges = series.gathered(torch.stack([lower, upper], dim=2))[row, : (count := int(kept[row].sum()))]
        found[row, :count] = _one_at_a_time(edges, links[row, :count], intervals[row, :count])
    return found.take_along_dim(series.order.argsort(1)[..., None], 1).permute(2, 0, 1).clamp(0, 1)


def _one_at_a_time(edges: Tensor, links: Tensor, intervals: Tensor) -> Tensor:
    """`given_the_others` `[p, C]` for one series, as ratios of probabilities of the stretch around each member."""
    decay = -links.abs().clamp(min=NEGLIGIBLE).log().cumsum(0)
    firsts, lasts = (torch.searchsorted(decay, decay + sign * np.log(NEGLIGIBLE)).tolist() for sign in (1, -1))
    found = torch.empty_like(intervals[..., 0])
    anywhere = edges.new_tensor([[-np.inf, np.inf]])
    for place, (first, last) in enumerate(zip(firsts, lasts, strict=True)):
        boxes = edges[first:last].repeat(intervals.shape[1] + 1, 1, 1)
        boxes[:, place - first] = torch.cat([intervals[place], anywhere])
        logs = log_probability(boxes[..., 0], boxes[..., 1], links[first + 1 : last])
        found[place] = (logs[:-1] - logs[-1]).exp()
    return found


@cache
def _rules() -> np.ndarray:
    """`[size, 2, MOST_NODES]`: for each size, the nodes and the weights on (0, 1)."""
    rules = np.zeros((MOST_NODES + 1, 2, MOST_NODES))
    for size in range(1, MOST_NODES + 1):
        nodes, weights = np.polynomial.legendre.leggauss(size)
        rules[size, :, :size] = (nodes + 1) / 2, weights / 2
    return rules
