"""What `import jaxlife` loads, and what a type checker sees of it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxlife as jl

ROOT = Path(__file__).parents[1]
HEAVY = "blackjax formulaic matplotlib openpyxl optax pandas platformdirs scipy.optimize scipy.special scipy.stats"


def output_of(script, **environment):
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_importing_loads_nothing_heavy_and_the_command_s_cache_opens_no_device():
    script = f"""
import sys, jaxlife
print(*sys.modules.keys() & {HEAVY.split()})
from jaxlife.cli.compilation_cache import turn_on_cache
turn_on_cache()"""
    assert not output_of(script, JAX_PLATFORMS="absent")  # with no such platform, any use of a device raises


@pytest.mark.slow
def test_fits_and_studies_need_none_of_the_heavy_packages():
    script = f"""
import sys, jaxlife as jl
print(jl.mle(jl.Exponential, [1.0, 3.0]).params["rate"])
study = jl.Study(jl.Exponential(rate=2.0), jl.schemes.TypeII(12, 8), {{"mle": jl.estimators.MLE()}})
print(jl.simulate(study, 100, progress=False).replications)
print(*sys.modules.keys() & {HEAVY.split()})"""
    rate, *others = output_of(script)
    assert float(rate) == pytest.approx(0.5) and others == ["100"]


USER_SCRIPT = """
import jaxlife as jl

class Own(jl.Distribution):
    rate: float
    shape: float
    weight: float = jl.parameter(high=1)

fit: jl.Fit = jl.mle(jl.Weibull, [1.0, 2.0], fixed={"shape": 2.0})
truth = jl.Weibull(shape=2.0, scale=1.0)
study = jl.Study(Own(rate=1.0, shape=2.0, weight=0.5), jl.schemes.TypeII(12, 8), {"mle": jl.estimators.MLE()})
jl.shifted(jl.Weibull)(shape=2.0, scale=1.0, threshold=0.5).cdf(1.0)
jl.mle(jl.regression(Own.of(base=jl.Weibull), rate="x").for_covariates(x=[1, 2]), [1.0]).dist.at(x=1).shape
Own.of(base=jl.Weibull)(rate=1.0, base_shape=2.0)
jl.load("fit.npz", Own).params

jl.mle(jl.Weibull, [1.0, 2.0], fixd={"shape": 2.0})  # call-arg
jl.Weibull(shape=2.0, scal=1.0)  # call-arg
Own(rate=1.0, shape=2.0, wieght=0.5)  # call-arg
jl.simulate(study, replicatons=100)  # call-arg
jl.Wiebull  # attr-defined
jl.schemes.TypeIII  # attr-defined
fit.parms  # attr-defined
"""


@pytest.mark.slow
def test_a_type_checker_sees_every_name_and_catches_misspellings(tmp_path):
    lines = [*USER_SCRIPT.splitlines(), *(f"jl.{name}" for name in jl.__all__)]
    (tmp_path / "script.py").write_text("\n".join(lines))
    # Without implicit re-exports, mypy follows the rule that pyright has for a package marked `py.typed`.
    options = ["--no-implicit-reexport", "--follow-imports=silent", "--config-file=", "--cache-dir=.mypy_cache/user"]
    command = [sys.executable, "-m", "mypy", *options, tmp_path / "script.py"]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    found = {int(line): code for line, code in re.findall(r"script\.py:(\d+): error: .*\[(.*)\]$", report, re.M)}
    assert found == {number: line.partition("# ")[2] for number, line in enumerate(lines, 1) if "# " in line}, report
