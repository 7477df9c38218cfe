"""The arguments of the `jaxlife` command."""

import argparse
import difflib
import math
import os
import re
from collections.abc import Callable, Sequence

FAMILIES = {
    "exponential": "Exponential",
    "weibull": "Weibull",
    "gamma": "Gamma",
    "lognormal": "LogNormal",
    "loglogistic": "LogLogistic",
    "inverse-weibull": "InverseWeibull",
    "gompertz": "Gompertz",
    "burr-xii": "BurrXII",
    "exponentiated-exponential": "ExponentiatedExponential",
    "exponentiated-gamma": "ExponentiatedGamma",
    "exponentiated-weibull": "ExponentiatedWeibull",
}
USUAL_FAMILIES = ("exponential", "weibull", "gamma", "lognormal", "loglogistic")
COLUMNS = {
    "time": "failure or censoring times",
    "event": "status, where 1, true or yes is a failure",
    "censored": "status, where 1, true or yes is right-censored",
    "count": "numbers of units that share a row",
    "entry": "ages at which observation began (left truncation)",
    "lower": "times last seen working",
    "upper": "times first seen failed",
    "removed": "survivors withdrawn at each failure of a progressive test",
}
_EXITS = "exit status: 0 for a fit, 1 if the data have no finite answer, 2 for bad input."
_EXAMPLES = """examples:
  jaxlife fit lives.csv --family weibull --reliability 1000 2000 --b-life 10
  jaxlife fit lives.xlsx --time Hours --interval profile --plot fit.png
  jaxlife fit "12 15+ 20" --family exponential --method bayes --prior "rate=gamma(1,20)"
  jaxlife fit motors.csv --formula "arrhenius(celsius)" --at celsius=130 --b-life 10
  jaxlife compare lives.csv --json
"""


def family(text: str) -> tuple[str, ...]:
    """The names in `jaxlife` of a family, and then of the constructions to apply to it."""
    known = {re.sub("-", "", name): title for name, title in FAMILIES.items()} | {"burr": "BurrXII"}
    rest, constructions = re.sub(r"[-_ ()]", "", text.lower()), list[str]()
    while rest not in known:
        prefix = next((word for word in ("shifted", "exponentiated") if rest.startswith(word)), None)
        if prefix is None:
            near = difflib.get_close_matches(rest, FAMILIES, n=1)
            hint = f" Did you mean {near[0]}?" if near else ""
            raise argparse.ArgumentTypeError(f"unknown family {text!r}; choose from {', '.join(FAMILIES)}.{hint}")
        rest, constructions = rest.removeprefix(prefix), [prefix, *constructions]
    return known[rest], *constructions


def _families(text: str) -> list[tuple[str, ...]]:
    return [family(name) for name in (FAMILIES if text.lower() == "all" else text.strip(",").split(","))]


def _number(wanted: str, low: float = -math.inf, high: float = math.inf) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if low < float(text) < high:
                return float(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {wanted}, got {text!r}")

    return parse


def _fixed(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        return name.strip(), float(value if name else "")
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=NUMBER, as in shape=2, got {text!r}") from None


def _call(text: str) -> tuple[str, list[float]]:
    """`gamma(2, 1)` as a name and numbers. `gamma:2,1` is the same, and needs no quotes in a shell."""
    match = re.fullmatch(r"\s*([A-Za-z_-]+)\s*(?:\((.*)\)|:(.*))?\s*", text)
    try:
        if match:
            numbers = (match[2] or match[3] or "").strip()
            return match[1].lower().replace("_", "-"), [float(number) for number in numbers.split(",") if numbers]
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a name and its numbers, as in gamma(2,1) or linex:0.5, got {text!r}")


def _prior(text: str) -> tuple[str, tuple[str, list[float]]]:
    name, equals, prior = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=PRIOR, as in rate=gamma(2,1), got {text!r}")
    return name.strip(), _call(prior)


def _formula(text: str) -> tuple[str | None, str]:
    """The parameter that it names, if any, and the formula."""
    match = re.fullmatch(r"\s*(?:(\w[\w ]*?)\s*(?:~|=(?!=))|~)?\s*(.*?)\s*", text, re.DOTALL)
    assert match
    return match[1], match[2]


def _condition(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected COLUMN=VALUE, as in celsius=130, got {text!r}")
    return name.strip(), value.strip()


def _output(*endings: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if not text.lower().endswith(endings):
            wanted = f"{', '.join(endings[:-1])} or {endings[-1]}"
            raise argparse.ArgumentTypeError(f"expected a file name that ends in {wanted}, got {text!r}")
        if not os.path.isdir(os.path.dirname(text) or "."):
            raise argparse.ArgumentTypeError(f"there is no folder {os.path.dirname(text)!r}; make it first")
        return text

    return parse


def _add_fit_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    names = f"{', '.join(FAMILIES)}; shifted- or exponentiated- may precede any (default: weibull)"
    add("--family", type=family, default="weibull", help=names)
    methods = "maximum likelihood (default), maximum product of spacings, median-rank regression on x, or a posterior"
    add("--method", type=str.lower, choices=("mle", "mps", "rank-regression", "bayes"), default="mle", help=methods)
    add("--by", metavar="COLUMN", help="fit each group of this column, and test whether they differ")
    add("--fixed", type=_fixed, action="append", default=[], metavar="NAME=VALUE", help="a known parameter; repeatable")
    priors = (
        "for bayes, one for each free parameter: gamma(shape,rate), reciprocal, uniform(low,high), beta(a,b), "
        "lognormal(mu,sigma) or normal(mu,sigma)"
    )
    add("--prior", type=_prior, action="append", default=[], metavar="NAME=PRIOR", help=priors)
    losses = (
        "for bayes: squared (the posterior mean; default), absolute (the median), squared-log, entropy, "
        "general-entropy(c), linex(a), relative-squared or precautionary"
    )
    add("--loss", type=_call, help=losses)

    add = parser.add_argument_group("what to report").add_argument
    time, percent = _number("a positive time", 0), _number("a percentage between 0 and 100", 0, 100)
    add("--reliability", type=time, nargs="+", action="extend", default=[], metavar="TIME", help="survival to a time")
    lives = "the time by which a percentage has failed: 10 is the B10 life"
    add("--b-life", type=percent, nargs="+", action="extend", default=[], metavar="PERCENT", help=lives)
    add("--mean", action="store_true", help="the mean life")
    level = _number("a level between 0 and 1, such as 0.95", 0, 1)
    add("--level", type=level, default=0.95, help="of the two-sided intervals (default: 0.95)")
    kinds = (
        "wald (default), profile, which is better with few failures, or bootstrap; for bayes, equal (default) or hpd"
    )
    add("--interval", choices=("wald", "profile", "bootstrap", "equal", "hpd"), metavar="KIND", help=kinds)
    add("--goodness", action="store_true", help="bootstrap tests of fit")
    add("--replications", type=int, default=2000, metavar="N", help="of the bootstrap (default: 2000)")
    add("--seed", type=int, default=0, metavar="N", help="of the bootstrap (default: 0)")


def _add_shared_options(parser: argparse.ArgumentParser) -> None:
    sources = 'CSV, TSV, text or xlsx; - for standard input; or times such as "12 15+ 20", where + means censored'
    parser.add_argument("file", metavar="FILE", help=sources)
    parser.add_argument("--json", action="store_true", help="print strict JSON in place of text")
    parser.add_argument(
        "--plot", type=_output(".png", ".pdf", ".svg"), metavar="IMAGE", help="save plots to a .png, .pdf or .svg file"
    )
    page = "save one page with what was read, the estimates, the checks and the plots"
    parser.add_argument("--report", type=_output(".html", ".htm"), metavar="FILE.html", help=page)
    add = parser.add_argument_group("covariates and causes").add_argument
    formulas = "of columns, for the scale (or mu, or rate), or as PARAMETER=FORMULA for another; repeatable"
    add("--formula", type=_formula, action="append", default=[], help=formulas)
    conditions = "the use conditions, under which lives are reported and plotted"
    add("--at", type=_condition, nargs="+", action="extend", default=[], metavar="COLUMN=VALUE", help=conditions)
    add("--cause", metavar="COLUMN", help="causes of failure, which then compete, each with the family")
    about = "Columns are recognised by name. COLUMN is a name, a number counted from 1, or none."
    add = parser.add_argument_group("reading the file", about).add_argument
    for role, meaning in COLUMNS.items():
        add(f"--{role}", metavar="COLUMN", help=meaning)
    rows = "read only these rows; repeat it for further columns, or for further values of one"
    add("--where", type=_condition, action="append", default=[], metavar="COLUMN=VALUE", help=rows)
    add("--ignore", action="append", metavar="COLUMN", help="a column that says nothing of the lifetimes; repeatable")
    add("--failure-value", action="append", metavar="STATUS", help="a status that means a failure; repeatable")
    add("--decimal", metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", help="such as cp1251, if not UTF-8, UTF-16 or Windows-1252")
    add("--sheet", help="of a workbook, by name or by number counted from 1")


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    style = {"epilog": f"{_EXAMPLES}\n{_EXITS}", "formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = argparse.ArgumentParser("jaxlife", description="Fit lifetime distributions to censored data.", **style)  # type: ignore[arg-type]
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        # An abbreviation that works today would break when another option is added.
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False, **style)  # type: ignore[arg-type]

    fit = command("fit", "Fit one family, with standard errors and intervals.")
    _add_fit_options(fit)
    compare = command("compare", "Rank several families by AIC, AICc and BIC.")
    names = f"names as for fit --family, or all (default: {' '.join(USUAL_FAMILIES)})"
    compare.add_argument("--families", type=_families, nargs="+", action="extend", metavar="FAMILY", help=names)
    compare.set_defaults(by=None, goodness=False)
    for subparser in (fit, compare):
        _add_shared_options(subparser)
    purpose = "Hold the default device against closed forms and the CPU, and time it."
    commands.add_parser("selftest", help=purpose, description=purpose, epilog="exit status: 0 if all pass, 1 if not.")
    return parser


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    options = build_parser().parse_args(arguments)
    if options.command == "compare":
        groups = options.families or [_families(name) for name in USUAL_FAMILIES]
        options.families = list(dict.fromkeys(names for group in groups for names in group))
    return options
