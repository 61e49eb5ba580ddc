"""Tables as CSV, Markdown, LaTeX and terminal text. In each, a file name stays text."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

Row = Mapping[str, Any]

_FORMATS = {"psnr": ".2f", "ssim": ".4f", "seconds": ".2f", "iterations": ".0f"}
_TITLES = {"psnr": "PSNR (dB)", "ssim": "SSIM"}
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: "{" + char + "}" for char in "[]*"},  # after a row's \\ these would be read as its arguments
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def title(column: str) -> str:
    return _TITLES.get(column, column)


def printable(text: str) -> str:
    """Spell out control characters, and the bytes of a name that is not UTF-8."""
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda match: ascii(match[0])[1:-1], text)


def cell(row: Row, column: str) -> str:
    value = row.get(column)
    if value is None:
        return "-"
    if isinstance(value, float):
        return format(value, _FORMATS.get(column, ".6g"))
    return printable(str(value))


def as_csv(rows: Iterable[Row], columns: Sequence[str]) -> str:
    def inert(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        # A spreadsheet evaluates a cell that starts like a formula, quoted or not. In many locales it also
        # starts a new cell after a semicolon.
        return re.sub(r'(^|;)(?=[\s"]*[=+\-@])', r"\1'", printable(value))

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(inert, columns))
    writer.writerows([inert(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


def as_markdown(rows: Sequence[Row], columns: Sequence[str]) -> str:
    def line(cells: Iterable[str]) -> str:
        # An underscore inside a word is not markup.
        escaped = (re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text) for text in cells)
        return "| " + " | ".join(escaped) + " |\n"

    rule = "|" + "|".join("---:" if _numeric(rows, column) else "---" for column in columns) + "|\n"
    return line(map(title, columns)) + rule + "".join(line(cell(row, c) for c in columns) for row in rows)


def as_latex(rows: Sequence[Row], columns: Sequence[str]) -> str:
    def line(cells: Iterable[str]) -> str:
        return " & ".join("".join(_LATEX.get(char, char) for char in text) for text in cells) + " \\\\\n"

    alignment = "".join("r" if _numeric(rows, column) else "l" for column in columns)
    body = "".join(line(cell(row, column) for column in columns) for row in rows)
    head = line(map(title, columns))
    return f"\\begin{{tabular}}{{{alignment}}}\n\\hline\n{head}\\hline\n{body}\\hline\n\\end{{tabular}}\n"


def as_text(rows: Sequence[Row], columns: Sequence[str]) -> str:
    """Aligned columns that are never cut to the terminal's width."""
    grid = [[title(column) for column in columns], *([cell(row, column) for column in columns] for row in rows)]
    widths = [max(map(len, cells)) for cells in zip(*grid, strict=True)]
    pads = [str.rjust if _numeric(rows, column) else str.ljust for column in columns]
    return "\n".join(
        "  ".join(pad(text, width) for text, width, pad in zip(line, widths, pads, strict=True)).rstrip()
        for line in grid
    )


def _numeric(rows: Sequence[Row], column: str) -> bool:
    return not any(isinstance(row.get(column), str) for row in rows)
