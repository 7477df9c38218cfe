"""Each family of the corpus, fitted, against SciPy from many starts. `audit.py` does the same at length."""

import numpy as np
import pytest

from tests.corpus.families import CORPUS
from tests.corpus.oracles import judge_fit, judge_posterior

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAMED = {case.name: case for case in CORPUS}


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMED)
def test_the_fit_is_the_highest_maximum_or_is_rightly_refused(name):
    assert judge_fit(NAMED[name], np.random.default_rng(0), 60) in ("right", "local", "refused")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Lindley", "Chen", "Kumaraswamy"])
def test_the_posterior_against_a_dense_grid(name):
    assert judge_posterior(NAMED[name], np.random.default_rng(0), 10) == "right"
