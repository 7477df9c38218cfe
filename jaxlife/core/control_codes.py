"""Text from a user or a file, in a form that a terminal shows and does not obey, and that XML allows."""

import re

# C0 but for the line feed, DEL and C1; Unicode's line breaks and overrides of direction; and what is no character.
_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    r"""Lines of text, with each control code written as its escape.

    >>> print(printable("lot\x1b[31m"))
    lot\x1b[31m
    """
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def printable_line(text: str) -> str:
    """The same for a label, in which a line feed is a control code too."""
    return printable(text).replace("\n", r"\n")
