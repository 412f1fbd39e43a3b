"""Parse a table in CSV, IPAC, ECSV, VOTable or JSON. The format is recognised from the content.

The cells stay text, so that every digit is kept.
"""

import io
import json
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

from kamcore.errors import InputError
from kamcore.sources.delimited import (
    GROUPED,
    HEADER_LINES,
    NUMBER,
    IsHeader,
    has_unit,
    name_and_unit,
    parse_delimited,
    thousands_mark,
)
from kamcore.sources.units import DIMENSIONLESS, quantity
from kamcore.text import decimal_text, name_key, read_bytes, read_text

MAX_ROWS = 100_000

# An IPAC header has the names between bars, then perhaps the types, units and null values. The
# rows below it have no bars.
_IPAC_HEADER = re.compile(
    r"\|.*\|\s++(\|[- ]*[cidflr][-a-z| ]*\n(\s*+\|.*\n){0,2})?\s*+[^|\n]++$", re.M | re.I
)
_EMPTY = "", "nan", "na", "null", "none", "unknown"


@dataclass(frozen=True)
class Column:
    """One column of a table, as a sweep uses it."""

    unit: str  # as the file has it, or empty
    cells: list[str]  # numbers with every digit and a decimal point; a missing value is empty


@dataclass(frozen=True)
class TextTable:
    """A table of text cells, with the names and units of its columns and its thousands mark."""

    names: list[str]
    units: list[str]
    rows: list[list[str]]
    thousands: str = ","

    @classmethod
    def from_header(
        cls, header: Sequence[str], rows: list[list[str]], thousands: str = ","
    ) -> "TextTable":
        """Return a table whose units are in the header, as in "mass [Mjup]", or just below it."""
        names, units = map(list, zip(*map(name_and_unit, header), strict=True))
        rows = [(row + [""] * len(names))[: len(names)] for row in rows]
        below = [cell.strip("[]()- ") for cell in rows[0]] if rows else []
        if has_unit(below[1:]) and not any(cell[:1].isdigit() for cell in below):
            units, rows = [a or b for a, b in zip(units, below, strict=True)], rows[1:]
        return cls(names, units, rows, thousands)

    @cached_property
    def columns(self) -> dict[str, int]:
        """The index of each column, by the `name_key` of its name."""
        return {name_key(name): index for index, name in enumerate(self.names)}

    def cell(self, row: list[str], column: str) -> str:
        """Return a cell of a row, which is empty if the table has no such column."""
        index = self.columns.get(name_key(column))
        return "" if index is None or is_empty(row[index]) else row[index]

    def plain_number(self, cell: str) -> str:
        """Return a number with a decimal point and no thousands marks. Other text is unchanged."""
        if re.fullmatch(GROUPED % f"{self.thousands} '" + r"([.,]\d*)?", cell):
            cell = re.sub(f"[{self.thousands} ']", "", cell)
        if not NUMBER.fullmatch(cell):
            return cell
        return decimal_text(cell.replace(",", ".") if self.thousands == "." else cell)

    def number(self, cell: str, meaning: str) -> float | None:
        """Return the value of a cell, or None if it is empty. An error names it as `meaning`."""
        try:
            return None if is_empty(cell) else quantity(self.plain_number(cell), DIMENSIONLESS)
        except InputError as error:
            raise InputError(f"{meaning}: {error}") from None

    def transposed(self) -> "TextTable":
        """Return the transpose of a table that has a planet in each column.

        The column with the fewest numbers holds the labels, and becomes the header.
        """
        columns = [list(column) for column in zip(self.names, *self.rows, strict=True)]
        labels = min(columns, key=lambda column: sum(cell[:1].isdigit() for cell in column))
        rows = [column for column in columns if column is not labels]
        return TextTable.from_header(["planet", *labels[1:]], rows, self.thousands)

    def renamed(self, rename: Callable[[str], str]) -> "TextTable":
        return replace(self, names=[rename(name) for name in self.names])


def read_columns(
    path: str | Path, wanted: Iterable[str] = (), max_rows: int = MAX_ROWS
) -> dict[str, Column]:
    """Return the wanted columns of a file, under the names asked for. By default, return all.

    A name is matched exactly if possible, and otherwise without its letter case and punctuation.
    """
    text, wanted = read_text(path), list(wanted)
    keys = {name_key(name) for name in wanted}
    try:
        table = (keys and parse_table(text, keys.issubset, max_rows)) or parse_table(
            text, max_rows=max_rows
        )
        if not table:
            raise InputError("it has no line of column names with rows of numbers below.")
        return {name: _column(table, name) for name in wanted or filter(None, table.names)}
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_table(
    text: str, is_header: IsHeader | None = None, max_rows: int = MAX_ROWS
) -> TextTable | None:
    """Return the table in a text, or None. `is_header` recognises the header of a CSV file."""
    check_row_limit(text, max_rows)
    if table := _parse_any_format(text, is_header, max_rows):
        _check_count(len(table.rows), max_rows)
    return table


def limit_file(path: str) -> None:
    """Refuse a text file that is past a limit. Kernels and Simulationarchives have no limit."""
    if Path(path).is_file() and not read_bytes(path, 8).startswith((b"DAF/", b"NAIF/", b"REBOUND")):
        text = read_text(path)
        try:
            check_row_limit(text)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def check_row_limit(text: str, max_rows: int = MAX_ROWS) -> None:
    """Refuse a table that clearly has too many rows, without the long work of parsing it."""
    start = text[:4096].lstrip()
    if re.search(r"<(\w+:)?VOTABLE", start, re.I):
        declared = re.search(r"""nrows=["'](\d{1,20})""", text) if "STREAM>" in text else None
        _check_count(int(declared[1]) if declared else text.count("TR>") // 2, max_rows)
    elif re.match(r'\[\s*\{|\{\s*"', start):
        _check_count(max(text.count("{"), text.count("[")) - HEADER_LINES, max_rows)
    elif not start.startswith("<") and "$$SOE" not in text:  # XML and Horizons have no rows
        lines = islice(re.finditer(r"\n[^\w\n]*+\w", text), max_rows + HEADER_LINES + 1)
        _check_count(sum(1 for _ in lines) - HEADER_LINES, max_rows)


def _check_count(rows: int, max_rows: int) -> None:
    if rows > max_rows:
        raise InputError(
            f"it has more rows than the limit of {max_rows:,}. Keep the part you need."
        )


def _parse_any_format(text: str, is_header: IsHeader | None, max_rows: int) -> TextTable | None:
    if xml := find_xml(text, "VOTABLE"):
        return _parse_votable(xml)
    if found := re.search(r"^# *%ECSV", text, re.M | re.I):
        lines = ["# %ECSV 1.0", *text[found.start() :].splitlines()[1:]]
        return _parse_with_astropy("ECSV", lines, format="ascii.ecsv", guess=False)
    if values := parse_json_values(text):
        return _parse_json(values[0] if len(values) == 1 else values, max_rows)
    if (found := re.search(r"^\|", text, re.M)) and _IPAC_HEADER.match(text, found.start()):
        lines = [line for line in text[found.start() :].splitlines() if line.strip()]
        return _parse_with_astropy("IPAC", lines, format="ascii.ipac", guess=False)
    if not (cells := parse_delimited(text, is_header)):
        return None
    return TextTable.from_header(cells[0], cells[1:], thousands_mark(cells[1:]))


def find_xml(text: str, root: str) -> str | None:
    """Return the document from its root element on, if the text is XML with such a root."""
    if not (found := re.search(rf"<(\w+:)?{root}[\s>]", text, re.I)):
        return None
    if re.search("<!ENTITY", text, re.I):
        raise InputError("it declares XML entities, which can expand without bound. Remove them.")
    return text[found.start() :]


def parse_json_values(text: str) -> list[Any]:
    """Return the JSON objects or lists that follow each other in a text. Numbers stay text."""
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
    opening = re.compile(r'^[ \t]*(?=\[\s*\{|\{\s*")|(?<=[}\]])(?=\{\s*")', re.M)
    values, end = [], 0
    while found := opening.search(text, end):
        try:
            value, end = decoder.raw_decode(text, found.end())
        except (ValueError, RecursionError) as error:
            raise InputError(f"its JSON is damaged ({error}). Download it again.") from None
        values.append(value)
    return values


def _column(table: TextTable, name: str) -> Column:
    places = [i for i, other in enumerate(table.names) if other == name]
    places = places or [
        i for i, other in enumerate(table.names) if name_key(other) == name_key(name)
    ]
    if len(places) != 1:
        raise InputError(
            f"it has {len(places) or 'no'} columns {name!r}, among {', '.join(table.names[:40])}."
        )
    return Column(
        table.units[places[0]], [_number_or_text(table, row[places[0]]) for row in table.rows]
    )


def _number_or_text(table: TextTable, cell: str) -> str:
    """Return a cell as a plain number. A faulty one is left as it is, and spoils only its row."""
    with suppress(InputError):
        return "" if is_empty(cell) else table.plain_number(cell)
    return cell


def _parse_votable(xml: str) -> TextTable:
    if re.search(r"<(\w+:)?STREAM[^<>]*href", xml, re.I):
        raise InputError("its rows are in another file. Save a VOTable that holds them.")
    if failure := re.search(r'<INFO[^<>]*value="ERROR"[^<>]*>([^<]*)', xml):
        raise InputError(f"the service replied with an error: {failure[1].strip()[:200]}")
    # The cells are text, which a single-precision column would round.
    if "TABLEDATA" in xml:
        xml = re.sub(r"""datatype=(["'])float\1""", 'datatype="double"', xml)
        # Sizes that a file declares would be allocated, whatever it holds.
        xml = re.sub(r"""arraysize=(["'])\d+\*?\1""", 'arraysize="*"', xml)
    xml = re.sub(r"""\bnrows=(["'])\d+\1""", "", xml)
    options = {"format": "votable", "table_id": 0, "use_names_over_ids": True, "verify": "ignore"}
    return _parse_with_astropy("VOTable", io.BytesIO(xml.encode()), **options)


def _parse_with_astropy(title: str, content: Any, **options: Any) -> TextTable:
    import numpy as np
    from astropy.table import Table

    # astropy warns of units and headers that are not standard.
    with warnings.catch_warnings(action="ignore"):
        try:
            table = Table.read(content, **options)
        except Exception as error:  # astropy's readers have no exception class of their own
            problem = " ".join(str(error).split())[:200]
            raise InputError(f"it is not a valid {title} table ({problem}).") from None
        flat = {n: c for n, c in table.columns.items() if isinstance(c, np.ndarray) and c.ndim == 1}
        texts = [
            np.where(np.ma.getmaskarray(c), "", np.asarray(c).astype(str)) for c in flat.values()
        ]
        units = [str(getattr(column, "unit", None) or "") for column in flat.values()]
    return TextTable(
        list(flat), units, [[str(cell).strip() for cell in row] for row in zip(*texts, strict=True)]
    )


def _parse_json(value: Any, max_rows: int) -> TextTable | None:
    """Parse a list of records, rows under a list of columns, or a mapping of columns by name."""
    if isinstance(value, list):
        records = [record for record in value if isinstance(record, dict)]
        header = list(dict.fromkeys(key for record in records for key in record))
        rows = [[record.get(key) for key in header] for record in records]
    else:
        parts = {key.lower(): part for key, part in value.items()}
        fields, data = parts.get("metadata", parts.get("columns")), parts.get("data")
        if isinstance(data, list) and all(isinstance(row, dict) for row in data):
            return _parse_json(data, max_rows)
        if not any(isinstance(part, list | dict) for part in parts.values()):
            return _parse_json([value], max_rows)
        if isinstance(data, list) and isinstance(fields, list):
            header = [_json_column_name(field) for field in fields]
            rows = [row for row in data if isinstance(row, list)]
        else:
            header = [key for key in value if isinstance(value[key], list | dict)]
            columns = [c.values() if isinstance(c := value[key], dict) else c for key in header]
            _check_count(max(map(len, columns), default=0), max_rows)
            if len(set(map(len, columns))) > 1:
                return None
            rows = [list(row) for row in zip(*columns, strict=True)]
    texts = [[_json_cell(cell) for cell in row] for row in rows]
    return TextTable.from_header(header, texts, thousands_mark(texts)) if header else None


def _json_column_name(field: Any) -> str:
    if isinstance(field, dict):
        return f"{field.get('name')} [{field.get('unit') or ''}]"
    return str(field)


def _json_cell(cell: Any) -> str:
    if isinstance(cell, bool):
        return str(int(cell))
    return cell.strip() if isinstance(cell, str) else ""


def is_empty(cell: str) -> bool:
    return name_key(cell) in _EMPTY
