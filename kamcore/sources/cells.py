"""Delimited text as spreadsheets save it: any delimiter, titles, empty rows, decimal commas."""

import csv
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from kamcore.errors import InputError
from kamcore.sources.units import PURE, quantity
from kamcore.text import name_key

HEADER_LINES = 2000  # the Exoplanet Archive puts a comment line for every column above its header
_GROUPED = r"[-+]?[1-9]\d{0,2}([%s]\d{3})+"  # a number with the given mark between thousands


@dataclass(frozen=True)
class Cells:
    """The header and the rows below it, and the mark that the file puts between thousands."""

    rows: list[list[str]]
    thousands: str

    def records(self) -> list[dict[str, str]]:
        keys = [name_key(cell) for cell in self.rows[0]]
        return [dict(zip(keys, row, strict=False)) for row in self.rows[1:]]

    def number(self, cell: str, meaning: str) -> float | None:
        """The value of a cell, or None if it is empty."""
        if name_key(cell) in ("", "nan", "na", "null", "none", "unknown"):
            return None
        if re.fullmatch(_GROUPED % f"{self.thousands} '" + r"([.,]\d*)?", cell):
            cell = re.sub(f"[{self.thousands} ']", "", cell)
        try:
            return quantity(cell.replace(",", ".") if self.thousands == "." else cell, PURE)
        except InputError as error:
            raise InputError(f"{meaning}: {error}") from None


def read_cells(text: str, columns: Iterable[str]) -> Cells | None:
    """The table under the first line that has all the given columns, if there is such a line."""
    lines = unicodedata.normalize("NFKC", text).split("\n")  # plain digits and spaces
    wanted = {name_key(column) for column in columns}
    for start, line in enumerate(lines[:HEADER_LINES]):
        for delimiter in ",;\t|":
            if wanted <= {name_key(cell) for cell in line.split(delimiter)}:
                rows = _rows(lines[start:], delimiter)
                return Cells(rows, _thousands({cell for row in rows for cell in row}))
    return None


def _rows(lines: list[str], delimiter: str) -> list[list[str]]:
    try:
        table = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        header, *rows = ([cell.strip() for cell in row] for row in table)
    except csv.Error as error:
        raise InputError(f"it is not valid CSV ({error}).") from None
    rows = [row for row in rows if any(row[1:]) and row != header and not row[0].startswith("#")]
    for row in rows:
        if len(row) < len(header) and any(header[len(row) :]) or any(row[len(header) :]):
            raise InputError(
                f"the row {row[0][:60]!r} has {len(row)} cells and the header {len(header)}. The "
                f"file is cut short, or a cell holds a {delimiter!r} without quotes."
            )
    return [header, *rows]


def _thousands(cells: set[str]) -> str:
    """The mark between thousands, if the cells such as 0.25 or 0,25 all show the same habit."""
    decimal_marks = {
        mark
        for mark in ".,"
        for cell in cells
        if re.fullmatch(rf"-?\d+[{mark}]\d+", cell) and not re.fullmatch(_GROUPED % mark, cell)
    }
    return {".": ",", ",": "."}.get("".join(decimal_marks), "")
