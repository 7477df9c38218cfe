"""The records of the device benchmark as a page of Markdown."""

from collections.abc import Iterable, Iterator

from experiments.benchmarks.device.processes import Record

TWO_CORES, BY_HAND = "2 cores", "NumPy and SciPy on one core, from a part of the work"


def page(machine: str, records: list[Record]) -> str:
    def part(name: str) -> list[Record]:
        return [record for record in records if record["part"] == name]

    lines = [f"# {machine}", "", "## Self-test", ""]
    for record in part("self-test"):
        lines += ["```", record.get("text", _outcome(record)).strip(), "```"]
    lines += ["", "## Against the CPU in float64"]
    lines += _table(
        ("program", "precision", "gap", "failed on one side", "outcome"), map(_agreement, part("agreement"))
    )
    lines += ["", "## Speed, once compiled"]
    columns = "study", "where", "precision", "replications", "failed", "a second", "over 2 cores in float64", "outcome"
    lines += _table(columns, (_speed(record, part("speed")) for record in part("speed")))
    lines += ["", "## The wait for a first result"]
    waits = ((r["name"], r["where"], _number(r, "seconds", ".1f"), _outcome(r)) for r in part("wait"))
    lines += _table(("study", "where", "seconds", "outcome"), waits)
    lines += ["", "## The wait for a whole paper"]
    papers = (_paper(record, part("paper")) for record in part("paper"))
    lines += _table(("family of", "where", "seconds", "times as fast", "outcome"), papers)
    for record in sorted(part("kernels"), key=lambda record: record["name"]):
        total = record["in_kernels"]
        lines += ["", f"## The dearest kernels: {record['name']}, {record['where']}, {record['dtype']}", ""]
        lines += [f"Kernels ran for {total:.3g} s in all, in {record['elapsed']:.3g} s under the profiler."]
        rows = [
            (one["program"], f"`{one['name'][:60]}`", f"{one['calls']:,}", f"{one['seconds'] / total:.1%}")
            for one in record["kernels"]
        ]
        lines += _table(("program", "kernel", "calls", "share"), rows, in_order=True)
    return "\n".join(lines) + "\n"


def _agreement(record: Record) -> tuple[str, ...]:
    gap = f"{_number(record, 'gap', '.1g')} {record.get('unit', '')}"
    return record["name"], record["dtype"], gap, _number(record, "apart", ","), _outcome(record)


def _speed(record: Record, others: list[Record]) -> tuple[str, ...]:
    reference = record["name"], TWO_CORES, "float64"
    rates = [one["rate"] for one in others if "rate" in one and (one["name"], one["where"], one["dtype"]) == reference]
    ratio = f"{record['rate'] / rates[0]:,.1f}" if rates and "rate" in record else ""
    counts = (_number(record, key, ",.0f") for key in ("replications", "failed", "rate"))
    return record["name"], record["where"], record["dtype"], *counts, ratio, _outcome(record)


def _paper(record: Record, others: list[Record]) -> tuple[str, ...]:
    waits = [
        one["seconds"]
        for one in others
        if "seconds" in one and (one["name"], one["where"]) == (record["name"], BY_HAND)
    ]
    ratio = f"{waits[0] / record['seconds']:.1f}" if waits and "seconds" in record else ""
    return record["name"], record["where"], _number(record, "seconds", ".1f"), ratio, _outcome(record)


def _number(record: Record, key: str, form: str) -> str:
    return format(record[key], form) if key in record else ""


def _outcome(record: Record) -> str:
    return f"{record['outcome']}: {record['reason']}".replace("|", "/") if "reason" in record else record["outcome"]


def _table(columns: tuple[str, ...], rows: Iterable[tuple[str, ...]], in_order: bool = False) -> Iterator[str]:
    yield ""
    for cells in (columns, ["---"] * len(columns), *(rows if in_order else sorted(rows))):
        yield "| " + " | ".join(cells) + " |"
