"""Paragraphs and tables, as text or as HTML. In both, text stays text."""

import html
from collections.abc import Iterable, Sequence

from jaxlife.core.control_codes import printable, printable_line
from jaxlife.formatting.tables import Block, TextTable, text_table


def as_text(blocks: Iterable[Block], between: str = "\n") -> str:
    return between.join(printable(block) if isinstance(block, str) else text_table(*block) for block in blocks if block)


def as_html(blocks: Iterable[Block]) -> str:
    """The class keeps a notebook's MathJax from reading dollar signs as mathematics."""
    parts = (_paragraph(block) if isinstance(block, str) else _table(block) for block in blocks if block)
    return f'<div class="jaxlife tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _paragraph(text: str) -> str:
    return "<p>" + "<br>".join(map(html.escape, printable(text).split("\n"))) + "</p>"


def _table(grid: TextTable) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        sides = ("left" if column < grid.left else "right" for column in range(len(cells)))
        shown = (
            f'<{tag} style="text-align: {side}">{html.escape(printable_line(cell))}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(shown)}</tr>"

    body = "".join(row(cells, "td") for cells in grid.rows)
    return f"<table><thead>{row(grid.header, 'th')}</thead><tbody>{body}</tbody></table>"
