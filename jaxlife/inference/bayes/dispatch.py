"""Which representation of a posterior each rule makes."""

from jaxlife.inference.bayes.approximations import Expansion
from jaxlife.inference.bayes.draws import Draws
from jaxlife.inference.bayes.importance import ImportanceSample
from jaxlife.inference.bayes.integration_rules import NUTS, Approximation, ImportanceSampling, NamedRule
from jaxlife.inference.bayes.integrator import Integrator
from jaxlife.inference.bayes.representation import Representation


def representation_for(rule: NamedRule | None) -> type[Representation]:
    """The class for a rule that `rule_for` has returned."""
    if isinstance(rule, Approximation):
        return Expansion
    if isinstance(rule, ImportanceSampling):
        return ImportanceSample
    return Draws if isinstance(rule, NUTS) else Integrator
