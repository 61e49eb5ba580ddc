"""A table of numbers in text, as people type it and spreadsheets save it."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

_LARGEST = 1 << 28  # bytes
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(?:[.,]?\d[\d.,]*(?:e[+-]?\d+)?%?|nan|inf|infinity)|true|false", re.I | re.A)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # not NFKC, which would read 10² as 102
_LOOKALIKES = _FULL_WIDTH | {ord("\N{MINUS SIGN}"): ord("-"), ord("\N{NO-BREAK SPACE}"): ord(" ")}
_SAVE_AS = "save it with semicolons between the values, or with decimal points"


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(path: Path) -> np.ndarray:
    """The numbers in ``path``. Titles above them, blank lines and ``#`` comments are passed over."""
    if path.stat().st_size > _LARGEST:
        raise ValueError("this is no known image, and too large for a text table; save it as .npy or TIFF")
    lines = [(number, _clean(line)) for number, line in enumerate(_decode(path.read_bytes()).splitlines(), 1)]
    lines = [(number, line) for number, line in lines if re.search(r"[^\s,;|\"]", line)]
    numeric = [line for _, line in lines if _is_numeric(line)]
    if not numeric:
        raise ValueError("found no rows of numbers; expected an image, an .npy file or a text table")
    delimiter = _delimiter(numeric)
    rows = _trim([_Row(number, _split(line, delimiter)) for number, line in lines])
    for row in rows:
        for cell in row.cells:
            if not _NUMBER.fullmatch(cell):
                what = f"has {cell[:30]!r}, which is not a number" if cell else "has an empty cell; write 0 for zero"
                raise ValueError(f"line {row.line} {what}")
        if len(row.cells) != len(rows[0].cells):
            hint = f"; if commas are also decimal marks, {_SAVE_AS}" if delimiter == "," else ""
            raise ValueError(
                f"line {row.line} has {len(row.cells)} values but line {rows[0].line} has {len(rows[0].cells)}{hint}"
            )
    _check_unambiguous(rows, delimiter, numeric)
    mark = _decimal_mark(rows, delimiter)
    return np.array([[_value(cell, mark, row.line) for cell in row.cells] for row in rows])


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data.count(0) > len(data) // 4:  # UTF-16 without its mark
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("latin-1")  # digits are the same in every code page, and titles are not used
    if "\0" in text.rstrip("\0"):
        raise ValueError("this is neither text nor a known image; save a workbook as CSV")
    return text.rstrip("\0\x1a")


def _clean(line: str) -> str:
    if not line.isascii():
        line = "".join(letter for letter in line if unicodedata.category(letter) != "Cf").translate(_LOOKALIKES)
    if line.startswith("```"):
        return ""
    # A spreadsheet's error values, such as #DIV/0!, are not comments.
    return re.sub(r"(?:^\s*|\s)#(?![A-Z/0]+[!?]|N/A|##+[,;\t]).*", "", line)


def _is_numeric(line: str) -> bool:
    words = [word for word in re.split(r"[\s,;|\"]+", line) if word]
    return 2 * sum(bool(_NUMBER.fullmatch(word)) for word in words) > len(words)


def _delimiter(lines: list[str]) -> str | None:
    """The character between cells, or None for any run of blanks."""
    text = re.sub(r'"[^"\n]*"', "0", "\n".join(lines))
    for candidate in ";|":
        if candidate in text:
            return candidate
    if "," in text and not re.search(r"\d[ \t]+[-+.\d]", text):
        return ","
    # Tabs can hold empty cells, unless they only line the columns up.
    regular = len({line.strip().count("\t") for line in lines}) == 1 and "\t" in lines[0].strip()
    return "\t" if regular and "\t\t" not in text or "\t" in text and not re.search(r"\d +[-+.\d]", text) else None


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.rstrip(",").strip('"') for cell in line.split()]
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _trim(rows: list[_Row]) -> list[_Row]:
    """Drop title rows and empty leading columns. A first row with a slip in it is not a title."""

    def is_title(row: _Row) -> bool:
        filled = [cell for cell in row.cells if cell]
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in filled)
        if not filled or _NUMBER.fullmatch(filled[0]):
            return not filled
        return 2 * numbers < len(filled) or len(row.cells) != len(rows[-1].cells)

    while len(rows) > 1 and is_title(rows[0]):
        rows = rows[1:]
    while all(row.cells and not row.cells[0] for row in rows):
        rows = [_Row(row.line, row.cells[1:]) for row in rows]
    first = rows[0]
    labels = first.cells[1:] if first.cells[:1] == [""] else first.cells
    counts = any(labels == [str(i) for i in range(start, start + len(labels))] for start in (0, 1))
    if counts and len(labels) > 2 and len(rows) > 1:
        # Pandas numbers columns from 0. A true row may count too, but then its neighbours are whole numbers.
        whole = all(cell.isdigit() for row in rows[1:] for cell in row.cells)
        if not whole or labels != first.cells or labels[0] == "0" and len(rows) == len(labels) + 1:
            raise ValueError(
                f"line {first.line} counts {', '.join(labels[:3])}, so it may hold column numbers; "
                "delete it and any row numbers, or write its values as 1.0 if they are data"
            )
    return rows


def _check_unambiguous(rows: list[_Row], delimiter: str | None, lines: list[str]) -> None:
    if delimiter != "," or any(re.search(r'[."]', line) for line in lines):
        return
    if len(rows[0].cells) == 2 and not any(", " in line for line in lines):
        raise ValueError(f"line {rows[0].line}, {','.join(rows[0].cells)!r}, is one value or two; {_SAVE_AS}")
    for row in rows:
        if any(re.match(r"0\d", cell) for cell in row.cells):
            raise ValueError(f"line {row.line} seems to use commas both between and within numbers; {_SAVE_AS}")
    if any(re.search(r"\d,\d", line) and ", " in line for line in lines):
        raise ValueError(f"commas seem to stand both between and within numbers; {_SAVE_AS}")


def _decimal_mark(rows: list[_Row], delimiter: str | None) -> str:
    """Which of point and comma is the decimal mark; the other can only group thousands."""
    marked = [(row.line, cell) for row in rows for cell in row.cells if "." in cell or "," in cell]
    evidence: dict[str, tuple[int, str]] = {}
    for line, cell in marked:
        if not _MAYBE_THOUSANDS.fullmatch(cell):
            last = max(".,", key=cell.rfind)
            evidence.setdefault(last if cell.count(last) == 1 else ".,".replace(last, ""), (line, cell))
    if len(evidence) == 2:
        (line, cell), (other_line, other) = evidence.values()
        raise ValueError(f"line {line} has {cell!r} and line {other_line} has {other!r}; use one decimal mark")
    if evidence:
        return next(iter(evidence))
    for line, cell in marked:
        if "," in cell or delimiter == ";":
            raise ValueError(
                f"{cell!r} on line {line} is either a decimal or a count in thousands; "
                "save it without thousands separators, or with a fourth decimal place"
            )
    return "."


def _value(cell: str, mark: str, line: int) -> float:
    if cell.lower() in ("true", "false"):
        return float(cell.lower() == "true")
    group = ".,".replace(mark, "")
    if group not in cell or re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{mark}]\d*)?", cell):
        text = cell.replace(group, "").replace(mark, ".")
        if text.count(".") <= 1:
            return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    raise ValueError(f"line {line} has {cell!r}, which is not a number")
