"""Split delimited text, such as CSV, into a header and rows.

It is read as spreadsheets save it, with any delimiter, title lines and decimal commas.
"""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator

from kamcore.errors import InputError
from kamcore.sources.units import DIMENSIONS
from kamcore.text import name_key

# A test for the header, which is given the `name_key`s of the cells of a line.
IsHeader = Callable[[set[str]], bool]

HEADER_LINES = 2000  # the Exoplanet Archive puts a comment line for every column above its header
GROUPED = r"[-+]?[1-9]\d{0,2}([%s]\d{3})+"  # a number with the given mark between thousands
NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,' ]*([ed][-+]?\d+)?", re.I)
_UNIT = re.compile(r"([^\[(]*)[\[(](.*)[\])]")  # as in "mass [Mjup]"
_WORD = re.compile(r'"[^"]*"|\S+(?: +[\[(][^\[\]()]*[\])])?')
# A row whose first cell matches this is not a body.
_COMMENT_OR_TOTAL = re.compile("#|(total|sum)$", re.I)


def parse_delimited(text: str, is_header: IsHeader | None = None) -> list[list[str]] | None:
    """Return the first line that `is_header` accepts, and the rows under it.

    Without `is_header`, the header is the first line of words that stands above numbers.
    """
    lines = unicodedata.normalize("NFKC", text).split("\n")  # plain digits and spaces
    for delimiters in (",;\t|", " "):  # spaces last, since any sentence has them
        for start, line in enumerate(lines[:HEADER_LINES]):
            for delimiter in sorted(delimiters, key=line.count, reverse=True):
                cells = _split(line.lstrip("# ") if delimiter == " " else line, delimiter)
                if is_header and not is_header({name_key(name_and_unit(c)[0]) for c in cells}):
                    continue
                if (is_header and delimiter != " ") or _is_above_numbers(
                    cells, lines, start, delimiter
                ):
                    return _header_and_rows([line.lstrip("# "), *lines[start + 1 :]], delimiter)
    return None


def thousands_mark(rows: list[list[str]]) -> str:
    """Return the mark between thousands, or "" if it is unknown.

    It is known if all the cells that can only be decimals, such as 0.25 or 0,25, use one mark.
    """
    cells = {cell for row in rows for cell in row}
    decimal_marks = {
        mark
        for mark in ".,"
        for cell in cells
        if re.fullmatch(rf"-?\d+[{mark}]\d+", cell) and not re.fullmatch(GROUPED % mark, cell)
    }
    return {".": ",", ",": "."}.get("".join(decimal_marks), "")


def name_and_unit(cell: str) -> tuple[str, str]:
    found = _UNIT.fullmatch(cell := cell.strip().strip('"'))
    return (found[1].strip(), found[2].strip()) if found else (cell, "")


def has_unit(cells: list[str]) -> bool:
    return any(
        dimension.lookup(unit)
        for dimension in DIMENSIONS
        for cell in cells
        if (unit := cell.strip("[]()"))
    )


def _split(line: str, delimiter: str) -> list[str]:
    cells = _WORD.findall(line) if delimiter == " " else line.split(delimiter)
    return [cell.strip().strip('"') for cell in cells]


def _is_above_numbers(cells: list[str], lines: list[str], start: int, delimiter: str) -> bool:
    """Return whether the cells are words, and the next line with numbers has as many cells."""
    if len(cells) < 2 or any(map(NUMBER.fullmatch, cells)) or sum(map(bool, cells)) < 2:
        return False
    for line in lines[start + 1 : start + 20]:
        row = (
            _split(line, delimiter)
            if delimiter == " "
            else next(_split_lines([line], delimiter), [])
        )
        if any(map(NUMBER.fullmatch, row)) and not line.startswith("#"):
            return len(row) == len(cells)
        if any(map(name_key, row)) and not has_unit(row):
            return False
    return False


def _split_lines(lines: list[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        yield from (_split(line, delimiter) for line in lines)
        return
    try:
        for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
            yield [cell.strip() for cell in row]
    except csv.Error as error:
        raise InputError(f"it is not valid CSV ({error}).") from None


def _header_and_rows(lines: list[str], delimiter: str) -> list[list[str]]:
    """Return the header and the rows, without rules, notes, totals and repeated headers."""
    header, *rows = _split_lines(lines, delimiter)
    first = int(len(header) > 1)  # a lone first cell is a note, in all but a table of one column
    rows = [
        row
        for row in rows
        if any(cell.strip("-=: ") for cell in row[first:])
        or (len(row) == len(header) and NUMBER.fullmatch(row[0]))  # its other values are missing
    ]
    rows = [row for row in rows if row != header and not _COMMENT_OR_TOTAL.match(row[0])]
    for row in rows:
        if len(row) < len(header) and any(header[len(row) :]) or any(row[len(header) :]):
            raise InputError(
                f"the row {row[0][:60]!r} has {len(row)} cells and the header {len(header)}. The "
                f"file is cut short, or a cell holds a {delimiter!r} without quotes."
            )
    return [header, *rows]
