"""Quadrature rules for posteriors. The default needs no name, checks itself and refines itself."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxlife.distributions.parameters import declarations
from jaxlife.numerics.checks import whole_number
from jaxlife.numerics.quadrature import Checks
from jaxlife.numerics.tree import Node, assign
from jaxlife.priors import Prior


class GaussLaguerre(Node):
    """Plain Gauss-Laguerre quadrature on (0, ∞) in each parameter, as the older literature used it.

    It is applied as given, with no check and no refinement. Its nodes ignore the data, so it is 1% off for a
    Gamma(16) posterior at 19 nodes, and worse for a narrower one. Use it to reproduce published numbers.
    """

    nodes: int

    def __post_init__(self) -> None:
        assign(self, nodes=whole_number("nodes", self.nodes, least=2))
        if self.nodes > 150:
            raise ValueError(f"nodes must be at most 150, beyond which the weights underflow, got {self.nodes}.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GaussLaguerre) and self.nodes == other.nodes

    def __hash__(self) -> int:
        return self.nodes


class Resolution(NamedTuple):
    """One level of the default rule: trapezoid nodes under a sinh map, centred and scaled at the mode."""

    nodes: tuple[int, ...]  # for each axis, outermost first
    reach: float  # in standard deviations
    checks: Checks
    nested: bool = True  # each inner axis is centred and scaled anew at each node of the outer ones
    core: float = 2.0
    smooth_nodes: tuple[int, ...] | None = None  # for quantiles and modes, if they need more


_STUDY, _EXACT = (2e-3, 1e-6), (1e-4, 1e-7)

# A study starts each replication on the first level and moves up only if the checks fail. Its tolerances give
# errors near 1e-5, far below Monte Carlo error. One sample starts higher, and gets 1e-7 or better.
GRID_LEVELS: dict[int, tuple[Resolution, ...]] = {
    1: (
        Resolution((22,), 10, Checks(*_STUDY, probes=1), nested=False, core=3, smooth_nodes=(46,)),
        Resolution((96,), 200, Checks(*_STUDY)),
        Resolution((512,), 4000, Checks(1e-6, 1e-8)),
        Resolution((32768,), 4000, Checks(1e-5, 1e-7)),
    ),
    2: (
        Resolution((44, 44), 24, Checks(*_STUDY, probes=2), nested=False),
        Resolution((96, 64), 200, Checks(*_STUDY)),
        Resolution((192, 128), 1500, Checks(*_EXACT)),
        Resolution((640, 512), 4000, Checks(*_EXACT)),
    ),
    3: (
        Resolution((48, 32, 32), 40, Checks(5e-3, 1e-5)),
        Resolution((96, 64, 64), 400, Checks(1e-3, 1e-6)),
        Resolution((224, 128, 128), 1500, Checks(1e-3, 1e-6)),
    ),
    4: (
        Resolution((48, 32, 32, 32), 40, Checks(5e-3, 1e-5)),
        Resolution((72, 44, 44, 44), 100, Checks(5e-3, 1e-5)),
    ),
}
# Few failures give one parameter a long tail, and nearly every replication would move up. They start on this instead.
_FEW, _WIDE = 16, Resolution((38,), 36, Checks(*_STUDY, probes=1), nested=False, smooth_nodes=(62,))
SINGLE_SAMPLE_LEVEL = {1: 2, 2: 2, 3: 1, 4: 0}
MAX_NODES = 1 << 23

Rule = GaussLaguerre | Resolution


def resolution(dimension: int, level: int, failures: int = 0, priors: Iterable[Prior] = ()) -> Resolution:
    """A level of the default rule, or its top one, for samples with at most so many failures."""
    if not all(prior.unimodal for prior in priors):  # a coarse grid would step over a second peak
        level += SINGLE_SAMPLE_LEVEL[dimension] if dimension < 3 else 0
    if dimension == 1 and level == 0 and failures < _FEW:
        return _WIDE
    ladder = GRID_LEVELS[dimension]
    return ladder[min(level, len(ladder) - 1)]


def check_rule(rule: object, family: Any, free: tuple[str, ...]) -> None:
    """Require a rule that can be laid over these parameters."""
    if rule is not None and not isinstance(rule, GaussLaguerre):
        raise ValueError(f"rule must be None, for the default, or jl.rules.GaussLaguerre(nodes), got {rule!r}.")
    if len(free) > max(GRID_LEVELS):
        raise ValueError(
            f"quadrature covers at most {max(GRID_LEVELS)} free parameters, and there are {len(free)} "
            f"({', '.join(free)}); fix some of them."
        )
    if rule is not None and rule.nodes ** len(free) > MAX_NODES:
        raise ValueError(
            f"{rule.nodes} nodes on {len(free)} parameters make {rule.nodes ** len(free):,}, and the limit is "
            f"{MAX_NODES:,}; use at most {int(MAX_NODES ** (1 / len(free)))} nodes."
        )
    for name, declared in declarations(family).items():
        if name in free and declared.shape:
            raise ValueError(f"quadrature covers parameters that are single numbers, and {name} is an array; fix it.")
        if name in free and rule is not None and declared.low < 0:
            raise ValueError(f"GaussLaguerre covers (0, ∞), but {name} may be negative; use the default rule.")
