"""Tables as CSV, Markdown, LaTeX and terminal text. In each, a file name stays text."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from recon.app.pages.page import printable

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
    "±": r"$\pm$",
    "†": r"$\dagger$",
    **{
        char: f"$\\{name}$"
        for char, name in zip("αβγλμσ", ["alpha", "beta", "gamma", "lambda", "mu", "sigma"], strict=True)
    },
}


def title(column: str) -> str:
    return _TITLES.get(column, column)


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


def for_markdown(text: str) -> str:
    """An underscore inside a word is not markup."""
    return re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)


def for_latex(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in text)


def markdown(grid: Sequence[Sequence[str]], numeric: Sequence[bool]) -> str:
    head, *body = ("| " + " | ".join(line) + " |\n" for line in grid)
    return head + "|" + "|".join("---:" if right else "---" for right in numeric) + "|\n" + "".join(body)


def aligned(grid: Sequence[Sequence[str]], numeric: Sequence[bool]) -> str:
    """Columns that are never cut to the terminal's width."""
    widths = [max(map(len, cells)) for cells in zip(*grid, strict=True)]
    pads = [str.rjust if right else str.ljust for right in numeric]
    return "\n".join(
        "  ".join(pad(text, width) for text, width, pad in zip(line, widths, pads, strict=True)).rstrip()
        for line in grid
    )


def as_markdown(rows: Sequence[Row], columns: Sequence[str]) -> str:
    return markdown([list(map(for_markdown, line)) for line in _grid(rows, columns)], _numeric(rows, columns))


def as_latex(rows: Sequence[Row], columns: Sequence[str]) -> str:
    head, *body = (" & ".join(map(for_latex, line)) + " \\\\\n" for line in _grid(rows, columns))
    alignment = "".join("r" if right else "l" for right in _numeric(rows, columns))
    return f"\\begin{{tabular}}{{{alignment}}}\n\\hline\n{head}\\hline\n{''.join(body)}\\hline\n\\end{{tabular}}\n"


def as_text(rows: Sequence[Row], columns: Sequence[str]) -> str:
    return aligned(_grid(rows, columns), _numeric(rows, columns))


def _grid(rows: Sequence[Row], columns: Sequence[str]) -> list[list[str]]:
    return [[title(column) for column in columns], *([cell(row, column) for column in columns] for row in rows)]


def _numeric(rows: Sequence[Row], columns: Sequence[str]) -> list[bool]:
    return [not any(isinstance(row.get(column), str) for row in rows) for column in columns]
