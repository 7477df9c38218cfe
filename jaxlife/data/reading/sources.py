"""From a path or a stream to text, within the size limits."""

import codecs
import os
import re
import sys
from typing import IO, Any

from jaxlife.data.reading.errors import ReadError, option, quote

MAX_BYTES = 200_000_000
MAX_ROWS = 10_000_000
MAX_CELLS = 50_000_000

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel (.xls) or password-protected workbook; save it as a plain .xlsx or as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"%PDF": "a PDF; copy its table into a CSV file",
    b"{\\rtf": "rich text; save it as plain text",
}
_TYPED_LIST = re.compile(r"[-+\d.,;eE*\s]+")


def too_large(what: str) -> ReadError:
    """The refusal of data past a limit."""
    return ReadError(
        f"{what}; the limits are {MAX_BYTES / 1e6:g} MB, {MAX_ROWS:,} rows and {MAX_CELLS:,} cells. "
        "Remove unused columns, merge equal rows with a count column, or pass arrays to Sample."
    )


def load(source: str | os.PathLike[str] | IO[Any]) -> tuple[str, str | bytes]:
    """The name and content of a path, an open file, `-` (standard input) or data typed as a string."""
    if isinstance(source, str) and source == "-":
        return "standard input", _read(getattr(sys.stdin, "buffer", sys.stdin), "standard input")
    if isinstance(source, str) and _is_data(source):
        if len(source) > MAX_BYTES:
            raise too_large("The text is too long")
        return "the text", source
    if not isinstance(source, str | os.PathLike):
        name = getattr(source, "name", None)
        name = name if isinstance(name, str) else "the stream"
        return name, _read(source, name)
    path = os.fspath(source)
    try:
        with open(os.path.expanduser(path), "rb") as file:
            if (size := os.fstat(file.fileno()).st_size) > MAX_BYTES:
                raise too_large(f"{path!r} is {size / 1e6:,.0f} MB")
            return path, _read(file, path)
    except FileNotFoundError:
        raise ReadError(f"Cannot read {path!r}: no such file. Check the name and the folder.") from None
    except OSError as error:
        raise ReadError(f"Cannot read {path!r}: {str(error.strerror or error).lower()}.") from None


def _is_data(text: str) -> bool:
    """Whether a string is several lines or several numbers. One word, even `2024`, is always a path."""
    if "\n" in text.strip():
        return True
    several = re.search(r"[\d+*.][\s,;]+[-.\d]", text)
    return bool(several and _TYPED_LIST.fullmatch(text) and not os.path.exists(text))


def _read(stream: IO[Any], name: str) -> str | bytes:
    chunks, size = [], 0
    try:
        while chunk := stream.read(1 << 22):
            chunks.append(chunk)
            if (size := size + len(chunk)) > MAX_BYTES:
                raise too_large(f"{name!r} is too long")
    except UnicodeError:
        raise ReadError(
            f"{name!r} is not in the encoding it was opened with. Pass its path, or open it with mode 'rb'."
        ) from None
    return "".join(chunks) if chunks and isinstance(chunks[0], str) else b"".join(chunks)


def decode(content: str | bytes, encoding: str | None) -> str:
    """Text with plain line ends and no byte-order mark."""
    text = content if isinstance(content, str) else _decode_bytes(content, encoding)
    text = text.replace("\ufeff", "").replace("\u200b", "").removeprefix("ï»¿").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ReadError(
            f"The file is not text or an .xlsx workbook. Save it as CSV, or name its encoding with "
            f"{option('encoding')}."
        )
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (lines := text.count("\n")) > MAX_ROWS + 100:  # room for a title and a header
        raise too_large(f"The file has {lines:,} lines")
    return text


def _decode_bytes(content: bytes, encoding: str | None) -> str:
    for start, what in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise ReadError(f"The file is {what}.")
    encoding = encoding or _evident_encoding(content)
    if encoding is None:
        try:
            return content.decode("utf-8")
        except UnicodeDecodeError:
            # Code pages agree on digits and separators, so a wrong guess can garble a name but not a number.
            return content.decode("cp1252", errors="replace")
    try:
        return content.decode(encoding)
    except LookupError:
        raise ReadError(
            f"{quote(encoding)} is not a text encoding. Give one such as {option('encoding', 'cp1252')}."
        ) from None
    except UnicodeError as error:
        raise ReadError(
            f"The file is not valid {encoding} at byte {getattr(error, 'start', 0):,}. "
            f"Name its encoding with {option('encoding')}, or save it as UTF-8."
        ) from None


def _evident_encoding(content: bytes) -> str | None:
    """The encoding shown by a byte-order mark, or by the zero bytes that UTF-16 puts beside every digit."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
