"""To be deleted."""

from typing import Any

from jaxlife.distributions.composition import held_in


def name_in_whole(label: Any, name: str) -> str:
    return f"{label}_{name}"


def parts_in(dist: Any) -> list[Any]:
    return list(held_in(dist).values())
