"""The factors of a study's likelihood, which share no parameter and so are estimated one by one.

The first is the truth's. A scheme may add a model of its own, such as that of its removals.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from jaxlife.data.sample import Sample
from jaxlife.distributions.base import Distribution
from jaxlife.distributions.parameters import template_of
from jaxlife.schemes.base import Scheme
from jaxlife.simulation.estimands import Estimands, by_kind
from jaxlife.targets import Target, parameter_name


class Submodel(NamedTuple):
    """A model, its data in a replication, and the targets that depend on its parameters."""

    truth: Distribution
    template: Distribution  # what the estimators fit, with None for each free parameter
    data_from: Callable[[Sample], Sample]  # what the scheme drew
    estimands: list[Estimands]

    @property
    def positions(self) -> list[int]:
        """Of its targets among those of the study."""
        return sorted(position for group in self.estimands for position in group.positions)


def scheme_parameters(truth: Distribution, scheme: Scheme) -> Mapping[str, object]:
    """Those that can be targets: none if the truth has one of their names."""
    own = scheme.own_parameters()
    return {} if own is None or own.params.keys() & truth.params.keys() else own.params


def submodels_of(
    truth: Distribution,
    template: Distribution,
    scheme: Scheme,
    targets: Sequence[Target],
    true_targets: Sequence[Target],
) -> list[Submodel]:
    """The truth's, and then the scheme's if it has parameters."""
    names = scheme_parameters(truth, scheme)
    of_scheme = [position for position, target in enumerate(targets) if parameter_name(target) in names]
    of_truth = [position for position in range(len(targets)) if position not in of_scheme]
    found = [Submodel(truth, template, _whole, by_kind(of_truth, targets, true_targets))]
    if names and (own := scheme.own_parameters()):
        estimands = by_kind(of_scheme, targets, true_targets)
        found.append(Submodel(own, template_of(type(own), {}), own.statistics, estimands))
    return found


def _whole(data: Sample) -> Sample:
    return data
