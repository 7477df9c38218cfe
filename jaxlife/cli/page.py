"""`--report`: one page of HTML that needs no other file, and runs no script."""

import base64
import html
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jaxlife as jl
from jaxlife.cli.figures import image_of
from jaxlife.cli.reports import Report, notes, sections
from jaxlife.core.control_codes import printable
from jaxlife.formatting.file_kinds import Kind
from jaxlife.formatting.pages import as_html
from jaxlife.formatting.writing import write_file

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ddd }
h1, h2, p { overflow-wrap: anywhere } div { overflow-x: auto } img { max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 1rem 0 }
th, td { padding: .2rem .8rem; white-space: nowrap } thead { border-bottom: 1px solid #222 }
tbody tr:nth-child(even) { background: #f5f5f5 } footer { margin-top: 2rem; color: #666 }
@media print { h2 { break-after: avoid } table, img { break-inside: avoid } }
"""


def write_page(path: str, report: Report, described: str, figures: Mapping[str, Any]) -> None:
    """`described` says what was read. A figure stands under the section that has its heading, or else last."""
    parts: dict[str, Any] = {"What was read": [described], **sections(report), "Notes": notes(report)}
    title = html.escape(f"Life data analysis of {Path(report['data']['source']).name}")
    body = []
    for heading in {**parts, **figures}:
        content = as_html(parts[heading]) if any(parts.get(heading, ())) else ""
        content += _image(figures[heading], heading) if figures.get(heading) else ""
        body += [f"<h2>{html.escape(heading)}</h2>", content] if content else []
    page = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
        *body,
        f"<footer>Made by jaxlife {jl.__version__}.</footer>\n</body>\n</html>\n",
    ]
    write_file(path, printable("\n".join(page)).encode(), Kind.HTML)


def _image(figure: Any, heading: str) -> str:
    picture = base64.b64encode(image_of(figure, Kind.PNG)).decode()
    shown = html.escape(f"{heading}: {'; '.join(ax.get_ylabel() for ax in figure.axes)}")
    return f'<img alt="{shown}" src="data:image/png;base64,{picture}">'
