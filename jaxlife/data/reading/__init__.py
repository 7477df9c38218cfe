"""Reading lifetime data from files as people save them.

`sources` finds and decodes the bytes; `delimited` and `spreadsheets` split them into cells; `table` finds the
header; `reshaping`, `names` and `columns` decide which column is what; `numbers`, `events` and `further` parse the
cells; `values` checks them; `leftovers` asks about the other columns; `reader` returns a `Reading`.
None of them imports JAX, pandas or openpyxl until it needs to.
"""

from jaxlife.data.reading.errors import ReadError
from jaxlife.data.reading.reader import Reading, read_sample, read_table

__all__ = ["ReadError", "Reading", "read_sample", "read_table"]
