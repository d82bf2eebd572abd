"""Tables of numbers, as solvers, spreadsheets and people save them."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psiac_jax._arrays import HostArray

# Fortran drops the exponent's letter when the exponent has three digits: 1.0-100.
_NUMBER = re.compile(
    r"(?P<mantissa>[-+]?(?:\d+\.?\d*|\.\d+))(?:[edq](?P<exponent>[-+]?\d+)|(?P<bare>[-+]\d{3}))?"
    r"|[-+]?(?:nan|inf|infinity)",
    re.IGNORECASE | re.ASCII,
)
_MEANT_AS_DATA = re.compile(r"[-+]?[.,]?\d(?!D?[a-z]{2})|#|(n/?a|null|none|\?|-)$", re.IGNORECASE)
# A spreadsheet's #N/A or #DIV/0! is a missing value, not the start of a comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]{3,}[!?]).*|(?:^|(?<=[\s\"]))(?:[!%]|//).*")
_PLAIN = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""})
_ROW_LABELS = {"", "i", "id", "index", "cell", "element", "elem", "row"}


class Table(NamedTuple):
    values: HostArray  # (rows, columns)
    lines: list[int]  # the line of each row


class _Row(NamedTuple):
    line: int
    fields: list[str]


def read_table(path: Path, columns: int | None = None, decimal: str | None = None) -> Table:
    """`columns` is what a row should hold, if known, unless the file has one number a line."""
    try:
        return _parse(_decode(path.read_bytes()), columns, decimal)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _decode(content: bytes) -> str:
    encoding = "utf-8"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content[:200].count(0) * 3 > len(content[:200]):
        encoding = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    # Numbers are the same in every code page, so bytes that are not UTF-8 can only be in words.
    text = content.decode(encoding, errors="replace").replace("\r\r\n", "\n")
    text = re.sub("\r\n?", "\n", text).translate(_PLAIN)
    if control := re.search("[\x00-\x08]", text):
        line = text.count("\n", 0, control.start()) + 1
        raise ValueError(
            f"line {line} holds binary data; the file is damaged, or in no known format"
        )
    return text


def _parse(text: str, columns: int | None, decimal: str | None) -> Table:
    lines = [(n, _COMMENT.sub("", line)) for n, line in enumerate(text.split("\n"), 1)]
    lines = [(n, line) for n, line in lines if line.strip(' \t\f,;|"')]
    numeric = [(n, line) for n, line in lines if _is_numeric(line)]
    separator, comma = _dialect(numeric or lines[-1:], columns, decimal)
    rows = [_Row(n, _split(line, separator, comma)) for n, line in lines]
    first = next((i for i, row in enumerate(rows) if _is_data(row.fields)), None)
    width = None if first is None else len(rows[first].fields)
    for row in rows[:first]:
        if _is_damaged(row.fields, width):
            _values(row, " (if this line is a title, start it with #)")
    if first is None:
        raise ValueError(
            "it has no line of numbers" + (f"; see line {rows[0].line}" if rows else "")
        )
    header, rows = rows[first - 1].fields if first else [], rows[first:]
    if len(rows) > 1 and rows[0].fields == ["", *map(str, range(len(rows[1].fields) - 1))]:
        header, rows = rows[0].fields, rows[1:]
    while all(row.fields[0] == "" for row in rows):
        header, rows = header[1:], [_Row(row.line, row.fields[1:]) for row in rows]
    values = [_values(row) for row in rows]
    for row in rows:
        if len(row.fields) != len(rows[0].fields):
            raise ValueError(
                f"line {row.line} has {len(row.fields)} numbers but line {rows[0].line} has "
                f"{len(rows[0].fields)}; the file is ragged or cut short"
            )
    if rows[-1].line == text.count("\n") + 1:
        _check_last_number(rows)
    table = _without_labels(np.array(values), rows, header, columns)
    return Table(_in_named_order(table, header), [row.line for row in rows])


def _is_numeric(line: str) -> bool:
    words = re.findall(r"[^\s,;|\"']+", line)
    return all(
        re.fullmatch(r"[-+.\d][-+.\dedq]*|[-+]?(nan|inf|infinity)", w.lower()) for w in words
    )


def _dialect(
    lines: list[tuple[int, str]], columns: int | None, decimal: str | None
) -> tuple[str | None, bool]:
    """The separator, None for white space, and whether a comma is the decimal mark."""
    body = "\n".join(line.strip() for _, line in lines)
    separator = next((mark for mark in ";|\t" if mark in body), None)
    if "," not in body:
        return separator, decimal == "comma"
    if re.search(r'"[-+]?\d*,\d+[^",]*"', body) and "." not in body:
        return separator or ",", True
    if re.search(
        r",[ \t]|,[-+\".,]|,$|^,|,\S*,\S*$" if separator in (None, "\t") else "$^", body, re.M
    ):
        return ",", False
    spaced = separator or re.search(r"\S +\S", body)
    if decimal:
        return separator if spaced or decimal == "comma" else ",", decimal == "comma"
    n, line = next((n, line.strip()) for n, line in lines if "," in line)
    if "." in body:
        if spaced:
            raise ValueError(f"line {n} has a comma in a number, but others have a decimal point")
        return ",", False
    grouped = not re.search(r",(?!\d{3}(?![\dedq]))|(?<!\d)0,|\d{4},", body, re.IGNORECASE)
    if spaced and not grouped:
        return separator, True
    if not grouped and columns not in (None, 2) and re.search(r",0\d|-0,|,\d{4}", body):
        return None, True
    raise ValueError(
        f"line {n} is ambiguous: in {line[:40]!r} the comma may be a decimal mark or a separator; "
        "say which with --decimal comma or --decimal point"
    )


def _split(line: str, separator: str | None, comma: bool) -> list[str]:
    if separator == "," and '"' in line:
        fields = re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', line)
    elif separator in (None, "\t"):
        # Fixed-width columns run together when a minus sign fills the gap.
        fields = re.sub(r"(?<=\d)(?=-\d*\.\d)", " ", line).split()
    else:
        fields = line.split(separator)
    fields = [field.strip().strip("\"'").strip() for field in fields]
    while len(fields) > 1 and not fields[-1]:
        fields.pop()
    return [field.replace(",", ".") for field in fields] if comma else fields


def _is_data(fields: list[str]) -> bool:
    return any(fields) and all(_NUMBER.fullmatch(field) for field in fields if field)


def _is_damaged(fields: list[str], width: int | None) -> bool:
    """Whether a line above the data is a broken row, which must not be skipped as a title."""
    stars = ["**" in field for field in fields]
    meant = [bool(_MEANT_AS_DATA.match(field)) for field in fields]
    if any(stars) and all(star or number for star, number in zip(stars, meant, strict=True)):
        return True
    return width in (None, len(fields)) and 2 * sum(meant) >= len(fields)


def _values(row: _Row, hint: str = "") -> list[float]:
    values = []
    for field in row.fields:
        match = _NUMBER.fullmatch(field)
        if match is None or (match["bare"] and "." not in field):
            cause = f"{field[:40]!r} is not a number" if field else "a value is missing"
            if "**" in field:
                cause = "**** marks a value too wide for its Fortran format; write the file again"
            raise ValueError(f"line {row.line}: {cause}{hint}")
        exponent = match["exponent"] or match["bare"]
        values.append(float(f"{match['mantissa']}e{exponent}" if exponent else field))
    return values


def _check_last_number(rows: list[_Row]) -> None:
    """Without a final line end, a number shorter than all the others has been cut."""
    fields = [field for row in rows[-200:] for field in row.fields]
    *others, last = [match for match in map(_NUMBER.fullmatch, fields) if match]
    if len(others) < 5 or not all(match["mantissa"] for match in (*others, last)):
        return
    digits = [sum(map(str.isdigit, match["mantissa"])) for match in (*others, last)]
    exponents = [len(match["exponent"] or match["bare"] or "") for match in (*others, last)]
    places = {len(match["mantissa"].partition(".")[2]) for match in others}
    fixed = min(places) >= 4 and (len(places) == 1 or min(digits[:-1]) > 20)
    usual = (
        min(exponents[:-1]) if not exponents[-1] else min(filter(None, exponents[:-1]), default=0)
    )
    if fixed and (digits[-1] < min(digits[:-1]) or exponents[-1] < usual):
        raise ValueError(
            f"line {rows[-1].line} ends in {last[0]!r}, shorter than every other number, so the "
            "file seems cut short; if it is whole, end it with a line break"
        )


def _without_labels(
    values: HostArray, rows: list[_Row], header: list[str], columns: int | None
) -> HostArray:
    """Drops a first column that numbers the rows, and refuses labels that might be data."""
    count, width = values.shape
    if width == 1 or count < 3:
        return values
    fractional = any("." in field for field in rows[1].fields)
    if fractional and rows[0].fields == [str(i) for i in range(width)]:
        raise ValueError(
            f"line {rows[0].line} is ambiguous: it may be column numbers or data; start it with # "
            "if it is a header, or write its numbers with a decimal point"
        )
    label = header[0].lower() if len(header) == width else None
    if label == "x" and columns != width:
        raise ValueError(
            f"line {rows[0].line} starts with a position x; keep the coefficients alone"
        )
    counting = all(row.fields[0] == str(int(values[0, 0] == 1) + i) for i, row in enumerate(rows))
    if counting and (label in _ROW_LABELS or columns == width - 1):
        return values[:, 1:]
    if counting and fractional and columns is None:
        raise ValueError(
            f"line {rows[0].line} is ambiguous: the first column may number the cells or be data; "
            "give --degree to settle it"
        )
    return values


def _in_named_order(values: HostArray, header: list[str]) -> HostArray:
    """Columns headed c2, c0, c1, or y, x, are put in the order that their names imply."""
    names = [name.lower() for name in header[-values.shape[1] :]]
    if len(set(names)) != values.shape[1]:
        return values
    if set(names) <= set("xyz"):
        return values[:, np.argsort(names)]
    parts = [re.split(r"(\d+)", name) for name in names]
    if all(len(part) == 3 and part[::2] == parts[0][::2] for part in parts):
        return values[:, np.argsort([int(part[1]) for part in parts])]
    return values
