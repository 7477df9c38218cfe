"""The base class of families that are made of any number of labelled parts."""

from collections.abc import Mapping
from typing import Any, ClassVar

from jaxlife.core.tree import Labelled, replace
from jaxlife.distributions.blocks import Block, Declaration
from jaxlife.distributions.composition import Parts, renamed
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.parameters import blocks_of, check_family


class Composite(Distribution):
    """Its flat names are those in `shared`, then each part's after its label, then those in `own`.

    Attributes:
        shared: the parameters that are common to the parts, by name.
        components: the parts by label, with None for the shared parameters.
        own: the parameters that belong to no part, by name.
    """

    shared: Labelled
    components: Labelled
    own: Labelled

    _construction: ClassVar[str]

    @classmethod
    def _prefix(cls, label: Any) -> str:
        return f"{label}_"

    @classmethod
    def _title(cls, parts: Parts, shared: tuple[str, ...]) -> str:
        listed = ", ".join(f"{label}: {family.__name__}" for label, family in parts)
        return f"{cls._construction}({listed}{''.join(f'; shared {name}' for name in shared)})"

    @classmethod
    def _own_blocks(cls, labels: tuple[Any, ...]) -> list[Block]:
        return []

    @classmethod
    def _skeleton_for(cls, parts: Parts, shared: tuple[str, ...]) -> dict[str, Any]:
        return composite_skeleton(cls, parts, shared)

    def _held(self) -> dict[Any, Distribution]:
        return {label: replace(part, **self.shared) for label, part in self.components.items()}


def composite_skeleton(generic: Any, parts: Parts, shared: tuple[str, ...]) -> dict[str, Labelled]:
    """The fields of a `Composite` that has the parameters of a generic class with these parts."""
    return {
        "shared": Labelled({name: _shared_block(name, parts) for name in shared}),
        "components": Labelled({label: renamed(family, generic._prefix(label), shared) for label, family in parts}),
        "own": Labelled({block.name: block for block in generic._own_blocks(tuple(dict(parts)))}),
    }


def _shared_block(name: str, parts: Parts) -> Block:
    blocks = [blocks_of(family)[name] for _, family in parts if name in blocks_of(family)]
    if len(blocks) < 2 or len({block.shape for block in blocks}) > 1 or "." in name:
        families = ", ".join(f"{label} has {list(blocks_of(family))}" for label, family in parts)
        raise ValueError(f"{name!r} cannot be shared, since fewer than two parts have it in one shape: {families}.")
    lows, highs = zip(*(block.declared for block in blocks), strict=True)
    return Block(name, Declaration(max(lows), min(highs)), blocks[0].shape)


def checked_parts(construction: str, parts: Any, example: str) -> Parts:
    if not isinstance(parts, Mapping) or len(parts) < 2 or not all(isinstance(label, str | int) for label in parts):
        raise ValueError(
            f"{construction} takes a dict of at least two families by label, as in {example}, got {parts!r}."
        )
    for family in parts.values():
        check_family(family)
    return tuple(parts.items())
