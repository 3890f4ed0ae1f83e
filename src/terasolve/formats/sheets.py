"""The table that a column is in: a text file, a workbook's sheet, or a member of a zip file."""

import functools
import hashlib
import warnings
from typing import Any

from terasolve.errors import TerasolveError
from terasolve.formats import npz
from terasolve.formats.dialect import Dialect
from terasolve.formats.table import Table, parse_table, read_table
from terasolve.formats.text import quoted
from terasolve.operators.zarr_chunks import MARKERS
from terasolve.store.location import Location

_WORKBOOK = "xl/workbook.xml"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_OTHER_WORKBOOKS = {
    "xl/workbook.bin": "a binary workbook (.xlsb)",
    "content.xml": "an OpenDocument file (.ods)",
}
#: A larger file is parsed again for each column, so that it is neither hashed nor kept.
_LARGEST_KEPT = 2**28


def members(location: Location) -> tuple[str, ...]:
    """The files in a workbook or a zip file of tables; none for any other file."""
    head = location.read(0, len(_OLD_OFFICE)) or b""
    other = "an old (.xls) or encrypted workbook" if head == _OLD_OFFICE else None
    names = []
    if head.startswith(npz.MAGIC):
        with npz.archive(location) as zipped:
            files = [file for file in zipped.infolist() if not file.is_dir()]
        if any(file.filename.endswith((".npy", *MARKERS)) for file in files):
            return ()
        # Deflate64, which Windows uses for large files, is method 9.
        if any(file.flag_bits & 1 or file.compress_type not in (0, 8, 12, 14) for file in files):
            raise TerasolveError(f"{location} is encrypted, or packed in a rare way. Unpack it.")
        names = [f.filename for f in files if not f.filename.rpartition("/")[2].startswith(".")]
        other = next((kind for name, kind in _OTHER_WORKBOOKS.items() if name in names), None)
    if other:
        raise TerasolveError(f"{location} is {other}, which is not read. Save it as .xlsx or CSV.")
    return tuple(names)


def find_column(
    location: Location, names: tuple[str, ...], column: str | int | None, decimal: str | None
) -> tuple[Table, str | int | None]:
    """``names`` are the file's `members`. Among several tables, ``column`` may be SHEET!COLUMN."""
    if location.size() > _LARGEST_KEPT:
        tables = _tables.__wrapped__(location, names, decimal, b"")
    else:
        digest = hashlib.sha256(location.read() or b"").digest()
        tables = _tables(location, names, decimal, digest)
    if isinstance(column, str):
        sheet, mark, rest = column.rpartition("!")
        if mark and sheet.strip("'") in tables:
            tables = {sheet: tables[sheet.strip("'")]}
            column = int(rest) if rest.isdecimal() else rest or None
    found = {name: table for name, table in tables.items() if isinstance(table, Table)}
    # A table that cannot be read may be the one that was meant, unless it has no numbers at all.
    broken = [text for text in tables.values() if isinstance(text, str)]
    damaged = [text for text in broken if ", line " in text]
    if len(found) > 1 and isinstance(column, str):
        found = {name: table for name, table in found.items() if table.has(column)}
        if not (found or damaged):
            raise TerasolveError(
                f"{location} has no column {column!r} in any of {', '.join(map(quoted, tables))}."
            )
    if len(found) == 1 and not damaged:
        return found.popitem()[1], column
    if len(tables) == 1 or not (found or damaged):
        raise TerasolveError(" ".join(broken))
    example = f"{next(iter(found or tables))}!{'' if column is None else column}"
    raise TerasolveError(
        f"Say which table of {location} is meant, as in column={example!r}. It has "
        f"{', '.join(map(quoted, tables))}. {' '.join(damaged)}".rstrip()
    )


@functools.lru_cache(maxsize=1)
def _tables(
    location: Location, names: tuple[str, ...], decimal: str | None, _content: bytes
) -> dict[str, Table | str]:
    """Each table, or why it is none. The last file is kept, since a job reads several columns."""
    if not names:
        return {"": read_table(location, decimal)}
    sheets = _sheets(location) if _WORKBOOK in names else None
    tables: dict[str, Table | str] = {}
    for name in sheets or names:
        try:
            tables[name] = (
                parse_table(f"Sheet {name!r} of {location}", sheets[name], decimal, Dialect("\t"))
                if sheets
                else read_table(location, decimal, name)
            )
        except TerasolveError as error:
            if type(error) is not TerasolveError:
                raise
            tables[name] = str(error)
    return tables


def _sheets(location: Location) -> dict[str, list[str]]:
    """Each sheet as lines with tabs."""
    sheets = _cells(location, saved=False)
    cells = (cell for rows in sheets.values() for row in rows for cell in row)
    if any(map(_is_formula, cells)):
        for name, saved in _cells(location, saved=True).items():
            for row, values in zip(sheets[name], saved, strict=True):
                for index, value in enumerate(values):
                    if _is_formula(row[index]):
                        row[index] = "=(a formula with no saved value)" if value is None else value
    lines = {}
    for name, rows in sheets.items():
        texts = [[_text(cell) for cell in row] for row in rows]
        used = {index for row in texts for index, text in enumerate(row) if text} or {0}
        first, stop = min(used), max(used) + 1
        lines[name] = ["\t".join([*row, *[""] * stop][first:stop]) for row in texts]
    return lines


def _cells(location: Location, *, saved: bool) -> dict[str, list[list[Any]]]:
    try:
        import openpyxl
    except ImportError:
        raise TerasolveError(
            f"{location} is a workbook, which needs openpyxl: pip install 'terasolve[excel]'."
        ) from None
    # openpyxl warns of styles and extensions that it drops, which change no value.
    with location.open() as file, warnings.catch_warnings(action="ignore"):
        try:
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=saved).worksheets
            for sheet in sheets:
                sheet.reset_dimensions()  # Some programs state too few rows.
            return {s.title: list(map(list, s.iter_rows(values_only=True))) for s in sheets}
        except Exception as error:  # Zip, XML and openpyxl each have exceptions of their own.
            raise TerasolveError(f"{location} is a damaged workbook: {error}.") from None


def _is_formula(cell: Any) -> bool:
    return (
        cell.startswith("=") if isinstance(cell, str) else type(cell).__name__.endswith("Formula")
    )


def _text(cell: Any) -> str:
    """Text is quoted, so that only "# " starts a comment. An exponent rules out thousands."""
    if isinstance(cell, float):
        return f"{cell:.17e}"
    if cell is None or isinstance(cell, int):
        return "" if cell is None else str(cell)
    text = " ".join(str(cell).replace("\u2212", "-").replace('"', '""').split())
    return text if not text or text.startswith("# ") else f'"{text}"'
