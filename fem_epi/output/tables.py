"""CSV tables that keep every digit and that a spreadsheet opens without running anything."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Self

from fem_epi.output.files import PathLike, write_atomically, writing

# Spreadsheets in many locales also start a new cell at a semicolon or a tab.
_FORMULA_START = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=\s*[=+\-@])")


class CsvWriter:
    """Writes rows as they come, so that the table is whole up to wherever the run stops."""

    def __init__(self, path: PathLike, header: Sequence[str]) -> None:
        self.path = Path(path)
        self._header = list(header)

    def __enter__(self) -> Self:
        with writing(self.path):
            write_csv(self.path, self._header, [])
            self._file = self.path.open("ab")
        return self

    def add(self, row: Iterable[object]) -> None:
        with writing(self.path):
            self._file.write(csv_line(row, len(self._header)).encode())
            self._file.flush()

    def __exit__(self, *_: object) -> None:
        self._file.close()


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Iterable[object]]) -> Path:
    """Write a whole table atomically. None is an empty cell."""
    return write_atomically(path, "".join(csv_line(row, len(header)) for row in [header, *rows]))


def csv_line(row: Iterable[object], width: int) -> str:
    cells = [cell_text(value) for value in row]
    if len(cells) != width:
        raise ValueError(f"a row has {len(cells)} cells, but the header has {width}")
    line = io.StringIO()
    csv.writer(line).writerow(cells)
    return line.getvalue()


def cell_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        return repr(float(value))
    return _FORMULA_START.sub("'", str(value))
