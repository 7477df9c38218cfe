"""What a user's formulas traced to when they were fitted, so that a fit can tell if they have changed since."""

import hashlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlife.backend.tracing import watch
from jaxlife.core.arrays import default_dtype
from jaxlife.core.tree import until_retired
from jaxlife.distributions.conditions import has_own_likelihood
from jaxlife.distributions.derived_methods import family_digest
from jaxlife.distributions.parameters import example_of
from jaxlife.inference.fitting.estimate import Estimate
from jaxlife.schemes.scheme import Data


class CodeVersion(NamedTuple):
    """Two digests can be compared only if their settings are equal: the version of JAX, float types and shapes."""

    digest: str
    setting: str


_last_digest = until_retired(lambda family, dtype, default: family_digest(family, dtype))


def code_version(found: Estimate, data: Data, just_refreshed: bool = False) -> CodeVersion:
    """If the family has just been refreshed, any change has retired the last digest, and a trace can be spared."""
    family, dtype = type(found.dist), found.cov.dtype
    traces = _last_digest(family, dtype, default_dtype()) if just_refreshed else family_digest(family, dtype)
    setting: list[object] = [jax.__version__, default_dtype(), dtype]
    if has_own_likelihood(family):
        traces = traces + watch([family.log_likelihood], example_of(family, dtype), data)
        setting += [(np.shape(leaf), jnp.result_type(leaf)) for leaf in jax.tree.leaves(data)]
    return CodeVersion(hashlib.sha256(repr(traces).encode()).hexdigest(), repr(setting))
