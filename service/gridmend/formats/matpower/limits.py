"""Size limits that keep a case file from exhausting memory, and the error for a bad case.

For comparison, MATPOWER's largest case has 82,000 buses, and 2.2 million cells in its 104,121 rows
of branches.
"""

MAX_NESTING = 32
MAX_ROWS = 250_000
MAX_CELLS = 4_000_000
MAX_TOTAL_CELLS = 40_000_000
MAX_TOKENS = 500_000
"""The most tokens in a file. Rows of plain numbers are read whole, and do not count."""


class CaseError(Exception):
    """The reason why a case cannot be read. The message names the line, if that is known."""

    def __init__(self, line: int | None, cause: str) -> None:
        super().__init__(cause if line is None else f"line {line}: {cause}")


def check_size(rows: int, columns: int, line: int) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_CELLS:
        raise CaseError(line, f"a matrix is limited to {MAX_ROWS:,} rows and {MAX_CELLS:,} cells")
