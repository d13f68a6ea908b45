"""The warnings of a fit: what the convergence checks and the table together show to be wrong, in words."""

from collections import defaultdict
from collections.abc import Sequence

from torchprobit.data.problem import TableProblem
from torchprobit.errors import (
    BoundaryWarning,
    FewClustersWarning,
    NotConvergedWarning,
    ProbitWarning,
    RidgeWarning,
    SeparationWarning,
    SeveralMaximaWarning,
    UnidentifiedWarning,
)
from torchprobit.model.effect_space import EffectSpace
from torchprobit.options import option
from torchprobit.training.method import Estimate

#: The most parameters that a warning names.
MOST_NAMED = 10
#: A quadrature whose error in the log-likelihood exceeds this is reported as unsettled. It would move a likelihood
#: ratio statistic by 0.1.
UNRESOLVED = 0.05


class Findings:
    """The parameters that are in trouble, by kind of trouble. Each attribute is a list of positions in the parameters.

    Attributes:
        diverging: those that separation sends to infinity.
        unidentified: those that the data say nothing about.
        empty_cells: correlations of pairs in which a combination of values never occurs.
        boundary: those along which the likelihood rises toward a singular covariance.
        ridge: those along which the likelihood is flat.
        singular: parameters of random effects that are at an end of their range, at a proper maximum.
    """

    def __init__(self, problem: TableProblem, estimate: Estimate) -> None:
        self.problem = problem
        self.estimate = estimate
        space = estimate.space
        model = estimate.model
        assert model is not None
        self.names = problem.parameter_names(space)
        self.has_prior = model.prior is not None
        divergence = model.basis.divergence
        self.diverging = [] if divergence is None else divergence.directions.any(1).nonzero()[:, 0].tolist()
        # An empty cell of a pair matters only if that pair's correlation is a free parameter.
        self.pairs = space.entry_of_coordinate()
        self.apart = [place for place, pair in self.pairs.items() if pair in problem.pairs_apart]
        self.unidentified = sorted({*estimate.flags.get("unidentified", []), *([] if self.has_prior else self.apart)})
        # With covariates an empty cell may leave a proper maximum, but only exact integrals can show that.
        is_proper = estimate.mc_error == 0 and not {"boundary", "ridge"} & set(estimate.flags)
        self.empty_cells = [
            place
            for place, pair in self.pairs.items()
            if pair in problem.pairs_with_empty_cell and not (self.has_prior or is_proper or place in self.unidentified)
        ]
        self.boundary, self.ridge = (
            [place for place in estimate.flags.get(kind, []) if place not in self.empty_cells]
            for kind in ("boundary", "ridge")
        )
        self.singular: list[int] = []
        if isinstance(space, EffectSpace):
            self.singular = space.at_an_end(estimate.parameters)
            self.unidentified, self.boundary, self.ridge = map(
                space.with_whole_terms, (self.unidentified, self.boundary, self.ridge)
            )

    @property
    def is_unresolved(self) -> bool:
        """Whether a quadrature ran out of nodes."""
        integrator = self.estimate._integrator
        return integrator is not None and integrator.is_exact and self.estimate.loglik_mc_se > UNRESOLVED

    @property
    def converged(self) -> bool:
        estimate = self.estimate
        selected = {effect for _, effect in self.problem.observations._links}
        if self.diverging or self.empty_cells or self.is_unresolved:
            return False
        # A switching regression never shows its two regimes together. That is its design, and no fault of the fit.
        regimes = [place for place in self.apart if set(self.pairs[place]) <= selected and self.problem.coding.measures]
        if self.unidentified and self.unidentified == regimes:
            return estimate.shortfall is None and set(estimate.flags) <= {"unidentified"}
        return estimate.converged and not self.unidentified

    @property
    def without_errors(self) -> list[int]:
        """Those of sigma's coordinates whose standard errors would mean nothing."""
        return sorted({*self.unidentified, *self.empty_cells, *self.boundary})

    def warnings(self) -> list[ProbitWarning]:
        estimate, found = self.estimate, self._separations()
        if self.apart:
            cause = "Never observed together, so the data say nothing of their correlation"
            found.append(UnidentifiedWarning(f"{cause}: {self._outcomes(self.apart)}."))
        if others := [place for place in self.unidentified if place not in self.apart]:
            cause = "No row leaves both outcomes in doubt, so the data say nothing of"
            found.append(UnidentifiedWarning(f"{cause} {self._parameters(others)}."))
        if self.empty_cells:
            found.append(
                BoundaryWarning(
                    "A combination of values never occurs, which drives a correlation to its limit, where it has no "
                    f"standard error: {self._outcomes(self.empty_cells)}. Use {option('prior', 'weak')} for an "
                    "estimate inside it."
                )
            )
        if self.boundary:
            first = estimate.space.n_coefficients
            cause, advice = estimate.space.boundary_words(
                [place - first for place in self.boundary], self.problem.outcomes, estimate.parameters
            )
            cause = (
                cause
                or f"The likelihood rises toward a singular covariance, through {self._parameters(self.boundary)}."
            )
            if self.problem.coding.measures:
                advice = (
                    "If an outcome follows from the others, leave it out. If 0 stands for no value, make it missing."
                )
            by_prior = "" if self.has_prior else f" Use {option('prior', 'weak')} for an estimate inside the boundary."
            errors = "Those have no standard errors, and the others' are those along the boundary."
            found.append(BoundaryWarning(f"{cause} {errors}{by_prior} {advice}".strip()))
        found += self._without_variance()
        if self.ridge:
            cause = "The likelihood is flat or still rising along a direction that involves"
            found.append(RidgeWarning(f"{cause} {self._parameters(self.ridge)}."))
        if estimate.shortfall or not (estimate.converged or estimate.flags or self.diverging):
            advice = estimate.shortfall or "Allow more iterations or particles."
            found.append(
                NotConvergedWarning(f"The fit was not at the maximum after {estimate.iterations} iterations. {advice}")
            )
        if self.is_unresolved:
            cause = "The effects vary so much that quadrature did not settle, and the log-likelihood may be out by"
            found.append(NotConvergedWarning(f"{cause} {estimate.loglik_mc_se:.2f}. Try {option('prior', 'weak')}."))
        return found + self._other_maxima() + self._few_clusters()

    def _without_variance(self) -> list[ProbitWarning]:
        space, causes = self.estimate.space, []
        if not isinstance(space, EffectSpace):
            return []
        values = space.reported_values(self.estimate.parameters).tolist()
        if zeros := [place for place in self.singular if space.are_deviations()[place - space.n_coefficients]]:
            causes.append(f"{self._parameters(zeros)} {'is' if len(zeros) == 1 else 'are'} zero")
        causes += [
            f"{self.names[place]} is {values[place]:.0f}" for place in self.singular if abs(values[place]) > 0.5
        ][:MOST_NAMED]
        causes += [
            f"the effects of {group} vary in fewer directions than there are effects"
            for group in space.groups_of_low_rank(self.estimate.parameters)
        ]
        message = (
            f"The likelihood is highest where {', and '.join(causes)}. That is a proper maximum, and the standard "
            f"errors are those along this boundary. A profile interval shows what else the data allow, and "
            f"{option('prior', 'weak')} gives an estimate inside it."
        )
        return [BoundaryWarning(message)] if causes else []

    def _other_maxima(self) -> list[ProbitWarning]:
        others = [
            f"{loglik:.3f} at " + ", ".join(f"{self.names[place]} = {value:.3f}" for place, value in theta.items())
            for loglik, theta in self.estimate._other_maxima
        ]
        message = (
            f"The likelihood has more than one maximum. This is the highest that was found; other starts led to "
            f"{'; and to '.join(others)}. Maxima far apart may mean that the outcomes are not normal. For another "
            "one, give starting values near it."
        )
        return [SeveralMaximaWarning(message)] if others else []

    def _separations(self) -> list[ProbitWarning]:
        by_outcome = defaultdict(list)
        for outcome, term in (self.problem.coding.outcome_of(self.problem.terms[place]) for place in self.diverging):
            by_outcome[outcome].append(term)
        return [
            SeparationWarning(
                f"Some rows of {outcome} are predicted perfectly, so these terms diverge and have no finite estimate: "
                f"{_listed(terms, ', ')}. The rest of the fit is that of their limit. Use {option('prior', 'weak')} "
                "for finite estimates."
            )
            for outcome, terms in by_outcome.items()
        ]

    def _few_clusters(self) -> list[ProbitWarning]:
        count, size = self.problem.n_clusters, len(self.names)
        if (
            (blocks := self.problem.observations.groups) is not None
            and self.problem.n_rows
            and self.estimate.se_kind in ("robust", "outer_product")
        ):
            rows = blocks.bincount(self.problem.observations.weights)
            squares = (blocks.bincount() * rows).sum()
            if (worth := float(rows.sum() ** 2 / squares)) <= size:
                cause = (
                    f"The random effects leave the worth of only {worth:.0f} independent blocks for {size} parameters"
                )
                return [FewClustersWarning(f"{cause}, so these standard errors are unreliable, usually too small.")]
        groups = float(self.problem.observations.total_weight()) if self.estimate.se_kind == "robust" else size + 1
        if groups <= size and self.problem.coding.specification.id and not self.problem.coding.specification.weights:
            cause = f"There are only {groups:.0f} ids for {size} parameters, so robust standard errors are unreliable"
            return [FewClustersWarning(f"{cause}, usually too small. Use {option('se', 'observed')}.")]
        if self.estimate.se_kind != "cluster" or count > size:
            return []
        return [
            FewClustersWarning(
                f"There are only {count} clusters for {size} parameters, so the standard errors are unreliable, "
                "usually too small. Cluster at a finer level, or make the cluster a factor and use "
                f"{option('se', 'robust')}."
            )
        ]

    def _outcomes(self, places: Sequence[int]) -> str:
        pairs = [" and ".join(self.problem.outcomes[i] for i in self.pairs[place]) for place in places]
        return _listed(pairs, "; ")

    def _parameters(self, places: Sequence[int]) -> str:
        return _listed([self.names[place] for place in places], ", ")


def _listed(names: Sequence[str], separator: str) -> str:
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return separator.join(names[:MOST_NAMED]) + more
