"""What an existing file holds, so that an output replaces only an earlier one of its own kind."""

import enum
import re
from pathlib import Path

from jaxlife.numerics.archives import CHECKPOINT_FORMAT, RESULTS_FORMAT, ZIP_SIGNATURE, read_header

_INSPECTED = 1 << 16  # bytes


class Kind(enum.StrEnum):
    """A kind of file, as messages name it."""

    FIT = "a saved fit"
    RESULT = "a saved result"
    CHECKPOINT = "a checkpoint"
    CSV = "a CSV table of risks"
    LATEX = "a LaTeX table"
    HTML = "an HTML page"
    PNG = "a PNG image"
    PDF = "a PDF"
    SVG = "an SVG image"
    DOCUMENT = "a LaTeX document"
    DATA = "other data"


_ARCHIVES = {
    (RESULTS_FORMAT, "fit"): Kind.FIT,
    (RESULTS_FORMAT, "result"): Kind.RESULT,
    (CHECKPOINT_FORMAT, None): Kind.CHECKPOINT,
}
_SIGNATURES = {  # the first that is found decides
    Kind.PNG: rb"\A\x89PNG",
    Kind.PDF: rb"\A%PDF",
    Kind.HTML: rb"(?i)\A\s*<(!doctype )?html",
    Kind.SVG: rb"\A\s*(<[?!][^>]*>\s*)*<svg",
    Kind.DOCUMENT: rb"\\(documentclass|chapter|(sub)*section)\b",
    Kind.LATEX: rb"(?m)^[ \t]*\\begin\{tabular\}",
    Kind.CSV: rb"\A.*estimator,(baseline,)?target,metric,value,mcse,",
    Kind.DATA: rb"\x00|(\A|[\s,;|\"\xbf])[-+.]?\d",  # not text, or a field that is a number; a BOM ends in BF
}
ENDINGS = {
    ".csv": Kind.CSV,
    ".tex": Kind.LATEX,
    ".html": Kind.HTML,
    ".htm": Kind.HTML,
    ".png": Kind.PNG,
    ".pdf": Kind.PDF,
    ".svg": Kind.SVG,
}


def kind_of_file(path: Path) -> Kind:
    """The kind that a regular file's content shows. Text without numbers goes by the ending of its name."""
    with open(path, "rb") as file:
        start = file.read(_INSPECTED)
    if start.startswith(ZIP_SIGNATURE):
        try:
            header = read_header(path)
            return _ARCHIVES[header["format"], header.get("kind")]
        except (ValueError, KeyError, TypeError):
            return Kind.DATA
    shown = (kind for kind, signature in _SIGNATURES.items() if re.search(signature, start))
    return next(shown, ENDINGS.get(path.suffix.lower(), Kind.DATA))
