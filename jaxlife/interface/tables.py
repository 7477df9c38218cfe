"""Fits, posteriors and results as plain text."""

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxlife.numerics.status import NoAnswerWarning, Status

if TYPE_CHECKING:
    from jaxlife.inference.fit import Fit
    from jaxlife.inference.posterior import Posterior
    from jaxlife.simulation.result import Result, Row


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Aligned columns under a ruled header. The first `left` are flush left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]

    def line(cells: Sequence[str]) -> str:
        aligned = (c.ljust(w) if i < left else c.rjust(w) for i, (c, w) in enumerate(zip(cells, widths, strict=True)))
        return "  ".join(aligned).rstrip()

    return "\n".join([line(header), line(["-" * width for width in widths]), *map(line, rows)])


def round_by_error(value: float, error: float) -> tuple[str, str, int]:
    """A value and its standard error, down to the error's second digit, and the power of ten to multiply both by."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        mantissa, _, power = f"{value:.4g}".partition("e")
        return mantissa, "0" if error == 0 else "", int(power or 0)
    magnitude = math.floor(math.log10(max(abs(value), error)))
    last = max(math.floor(math.log10(float(f"{error:.1e}"))) - 1, magnitude - 11)
    exponent = magnitude if not -5 < magnitude < 6 else 0
    texts = [f"{round(x / 10.0**exponent, exponent - last):.{max(exponent - last, 0)}f}" for x in (value, error)]
    return texts[0], texts[1], exponent


def _with_error(row: "Row") -> str:
    value, error, exponent = round_by_error(row.value, row.mcse)
    power = f"e{exponent}" if exponent else ""
    return f"{value}{power}" + (f" ({error}{power})" if error else "") + ("*" if row.heavy_tail else "")


def label_of(value: Any) -> str:
    """A value of a sweep's grid, in short."""
    return f"{value:.10g}" if isinstance(value, float) else getattr(value, "__name__", None) or str(value)


def layout(result: "Result") -> tuple[list[str], list[str], list[tuple[list[str], dict[str, "Row"]]]]:
    """The columns that name a line, the metrics, and the lines: one for each cell, target and estimator."""
    lines: dict[Any, tuple[list[str], dict[str, Row]]] = {}
    metrics: dict[str, None] = {}
    for index, cell in enumerate(result._cells):
        order = [*cell.study.targets, "distribution"]
        for row in sorted(cell.rows(), key=lambda row: order.index(row.target)):
            names = [*map(label_of, cell.keys.values()), row.target, row.estimator]
            lines.setdefault((index, row.target, row.estimator), (names, {}))[1][row.metric] = row
            metrics[row.metric] = None
    return [*result._cells[0].keys, "target", "estimator"], list(metrics), list(lines.values())


HEAVY_NOTE = "a few replications dominate this average; trust neither it nor its standard error."


def describe_result(result: "Result") -> str:
    names, metrics, lines = layout(result)
    failed = [max(row.failed for row in rows.values()) for _, rows in lines]
    body = [
        [*labels, *(_with_error(rows[m]) if m in rows else "" for m in metrics), *[f"{count:,}"][: any(failed)]]
        for (labels, rows), count in zip(lines, failed, strict=True)
    ]
    if len(body) > 100:
        body[50:-50] = [["..."] * len(body[0])]
    least = min(cell.summary.replications for cell in result._cells)
    count = f"{least:,} to " * (least < result.replications) + f"{result.replications:,} replications"
    devices = ", ".join(result.devices) if len(result.devices) <= 2 else f"{len(result.devices)} devices"
    parts = [
        f"{count}{' a cell' * (len(result._cells) > 1)}, seed {result.seed}, {result.dtype} on {devices}",
        text_table([*names, *metrics, *["failed"][: any(failed)]], body, left=len(names)),
        "Monte Carlo standard errors are in parentheses.",
    ]
    if any(row.heavy_tail for _, rows in lines for row in rows.values()):
        parts.append(f"* Heavy tail: {HEAVY_NOTE}")
    reasons = dict.fromkeys((failure[0], failure[3]) for cell in result._cells for failure in cell.failures())
    if reasons:
        parts.append("Failed replications are left out of that estimator's averages:")
        parts += [f"  {estimator}: {Status[reason.upper()].message}" for estimator, reason in reasons]
    return "\n".join(parts)


def describe_fit(fit: "Fit") -> str:
    method = {"mle": "maximum likelihood", "mps": "maximum product of spacings"}[fit.method]
    title = f"{type(fit.dist).__name__} by {method}; {repr(fit.sample).removeprefix('<Sample of ').rstrip('>')}"
    if not fit.converged:
        return f"{title}\nNo estimate: {fit.message}."
    errors = fit.stderr
    rows = [[name, f"{v:.6g}", f"{errors[name]:.4g}" if name in errors else "fixed"] for name, v in fit.params.items()]
    criteria = f"log-likelihood {fit.loglik:.4f}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}"
    return "\n".join([title, text_table(["parameter", "estimate", "std. error"], rows), criteria])


def describe_posterior(post: "Posterior") -> str:
    title = f"Posterior of {', '.join(post.free)}"
    if post.status != Status.OK:
        return f"{title}\nNo posterior: {post.message}."
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoAnswerWarning)
        rows = [
            [name, repr(prior), *(f"{float(post.quantile(name, q)):.6g}" for q in (0.5, 0.025, 0.975))]
            for name, prior in post.prior.items()
        ]
    table = text_table(["parameter", "prior", "median", "2.5%", "97.5%"], rows, left=2)
    return f"{title}\n{table}\nlog evidence {float(post.log_evidence):.4f}"
