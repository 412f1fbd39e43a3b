"""A table as text, and CSV as spreadsheets save it: any delimiter, titles, decimal commas."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from kamcore.errors import InputError
from kamcore.sources.units import KINDS, PURE, quantity
from kamcore.text import decimal_text, name_key

IsHeader = Callable[[set[str]], bool]  # of the `name_key`s of a line's cells

HEADER_LINES = 2000  # the Exoplanet Archive puts a comment line for every column above its header
_GROUPED = r"[-+]?[1-9]\d{0,2}([%s]\d{3})+"  # a number with the given mark between thousands
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,' ]*([ed][-+]?\d+)?", re.I)
_UNIT = re.compile(r"([^\[(]*)[\[(](.*)[\])]")  # as in "mass [Mjup]"
_WORD = re.compile(r'"[^"]*"|\S+(?: +[\[(][^\[\]()]*[\])])?')
_ASIDE = re.compile("#|(total|sum)$", re.I)  # starts a row that is no body
_EMPTY = "", "nan", "na", "null", "none", "unknown"


@dataclass(frozen=True)
class Cells:
    """Named columns, their units where the file gives them, and its mark between thousands."""

    names: list[str]
    units: list[str]
    rows: list[list[str]]
    thousands: str = ","

    @classmethod
    def under(cls, header: Sequence[str], rows: list[list[str]], thousands: str = ",") -> "Cells":
        """With units from the header, as in "mass [Mjup]", or from a row just below it."""
        names, units = map(list, zip(*map(_name_and_unit, header), strict=True))
        rows = [(row + [""] * len(names))[: len(names)] for row in rows]
        below = [cell.strip("[]()- ") for cell in rows[0]] if rows else []
        if _has_unit(below[1:]) and not any(cell[:1].isdigit() for cell in below):
            units, rows = [a or b for a, b in zip(units, below, strict=True)], rows[1:]
        return cls(names, units, rows, thousands)

    @cached_property
    def columns(self) -> dict[str, int]:
        """The place of each column, by its `name_key`."""
        return {name_key(name): index for index, name in enumerate(self.names)}

    def cell(self, row: list[str], column: str) -> str:
        """Empty if the table has no such column."""
        index = self.columns.get(name_key(column))
        return "" if index is None or is_empty(row[index]) else row[index]

    def plain(self, cell: str) -> str:
        """A cell's number without marks between thousands, and with a point. Other text stays."""
        if re.fullmatch(_GROUPED % f"{self.thousands} '" + r"([.,]\d*)?", cell):
            cell = re.sub(f"[{self.thousands} ']", "", cell)
        if not _NUMBER.fullmatch(cell):
            return cell
        return decimal_text(cell.replace(",", ".") if self.thousands == "." else cell)

    def number(self, cell: str, meaning: str) -> float | None:
        """The value of a cell, or None if it is empty."""
        try:
            return None if is_empty(cell) else quantity(self.plain(cell), PURE)
        except InputError as error:
            raise InputError(f"{meaning}: {error}") from None

    def transposed(self) -> "Cells":
        """For a table with a planet in each column. The labels are where the numbers are not."""
        columns = [list(column) for column in zip(self.names, *self.rows, strict=True)]
        labels = min(columns, key=lambda column: sum(cell[:1].isdigit() for cell in column))
        rows = [column for column in columns if column is not labels]
        return Cells.under(["planet", *labels[1:]], rows, self.thousands)

    def renamed(self, rename: Callable[[str], str]) -> "Cells":
        return replace(self, names=[rename(name) for name in self.names])


def is_empty(cell: str) -> bool:
    return name_key(cell) in _EMPTY


def read_delimited(text: str, is_header: IsHeader | None = None) -> Cells | None:
    """The table under the first line that is its header; by default, the first above numbers."""
    lines = unicodedata.normalize("NFKC", text).split("\n")  # plain digits and spaces
    for delimiters in (",;\t|", " "):  # spaces last, since any sentence has them
        for start, line in enumerate(lines[:HEADER_LINES]):
            for delimiter in sorted(delimiters, key=line.count, reverse=True):
                cells = _split(line.lstrip("# ") if delimiter == " " else line, delimiter)
                if is_header and not is_header({name_key(_name_and_unit(c)[0]) for c in cells}):
                    continue
                if (is_header and delimiter != " ") or _heads(cells, lines, start, delimiter):
                    header, *rows = _rows([line.lstrip("# "), *lines[start + 1 :]], delimiter)
                    return Cells.under(header, rows, thousands_mark(rows))
    return None


def thousands_mark(rows: list[list[str]]) -> str:
    """The mark between thousands, if the cells such as 0.25 or 0,25 all show the same habit."""
    cells = {cell for row in rows for cell in row}
    decimal_marks = {
        mark
        for mark in ".,"
        for cell in cells
        if re.fullmatch(rf"-?\d+[{mark}]\d+", cell) and not re.fullmatch(_GROUPED % mark, cell)
    }
    return {".": ",", ",": "."}.get("".join(decimal_marks), "")


def _name_and_unit(cell: str) -> tuple[str, str]:
    found = _UNIT.fullmatch(cell := cell.strip().strip('"'))
    return (found[1].strip(), found[2].strip()) if found else (cell, "")


def _has_unit(cells: list[str]) -> bool:
    return any(kind.spelt(unit) for kind in KINDS for cell in cells if (unit := cell.strip("[]()")))


def _split(line: str, delimiter: str) -> list[str]:
    cells = _WORD.findall(line) if delimiter == " " else line.split(delimiter)
    return [cell.strip().strip('"') for cell in cells]


def _heads(cells: list[str], lines: list[str], start: int, delimiter: str) -> bool:
    """Whether the cells are words, and the next line with numbers is as wide."""
    if len(cells) < 2 or any(map(_NUMBER.fullmatch, cells)) or sum(map(bool, cells)) < 2:
        return False
    for line in lines[start + 1 : start + 20]:
        row = _split(line, delimiter) if delimiter == " " else next(_parsed([line], delimiter), [])
        if any(map(_NUMBER.fullmatch, row)) and not line.startswith("#"):
            return len(row) == len(cells)
        if any(map(name_key, row)) and not _has_unit(row):
            return False
    return False


def _parsed(lines: list[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        yield from (_split(line, delimiter) for line in lines)
        return
    try:
        for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
            yield [cell.strip() for cell in row]
    except csv.Error as error:
        raise InputError(f"it is not valid CSV ({error}).") from None


def _rows(lines: list[str], delimiter: str) -> list[list[str]]:
    header, *rows = _parsed(lines, delimiter)
    first = int(len(header) > 1)  # a lone first cell is a note, in all but a table of one column
    rows = [
        row
        for row in rows
        if any(cell.strip("-=: ") for cell in row[first:])
        or (len(row) == len(header) and _NUMBER.fullmatch(row[0]))  # its other values are missing
    ]
    rows = [row for row in rows if row != header and not _ASIDE.match(row[0])]
    for row in rows:
        if len(row) < len(header) and any(header[len(row) :]) or any(row[len(header) :]):
            raise InputError(
                f"the row {row[0][:60]!r} has {len(row)} cells and the header {len(header)}. The "
                f"file is cut short, or a cell holds a {delimiter!r} without quotes."
            )
    return [header, *rows]
