"""A comparison as papers print it: some settings down, others across, and the best of each contest in bold."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from recon.app.run.results import tables
from recon.app.run.results.by_image import MEAN
from recon.app.run.results.folder import Run
from recon.app.run.results.settings import Spelling, can_affect, kind_of, problem_of, sets_the_problem, title
from recon.app.run.results.summary import custom_metrics

_HIGHER_IS_BETTER = {"psnr": True, "ssim": True, "seconds": False, "iterations": False}
_PROBLEM = " problem"  # among a result's settings, where no key can have this name
Place = tuple[Any, ...]


@dataclass
class Entry:
    """A metric's mean over the seeds, and their standard deviation if there are several."""

    mean: float
    spread: float | None
    seeds: int
    is_complete: bool
    is_best: bool = False


class Pivot:
    """Any of ``keys`` that would put two results in one cell is added, so that only seeds are ever averaged.

    So is any that would have methods ranked on different data.
    """

    def __init__(
        self, runs: Sequence[Run], keys: Sequence[str], down: Sequence[str], across: Sequence[str], metrics: list[str]
    ) -> None:
        if twice := [key for key in (*down, *across) if (*down, *across).count(key) > 1]:
            raise ValueError(f"{twice[0]} is named twice in --rows and --columns")
        self._spelling, self._metrics, self.down, self.across = Spelling(runs), metrics, list(down), list(across)
        results = [
            (self._settings(run, keys, method, figures), figures, run.summary["images"])
            for run in runs
            for method, figures in run.summary["methods"].items()
        ]
        if "method" not in (*down, *across) and (len({own["method"] for own, *_ in results}) > 1 or not down):
            (self.down if across else self.across).append("method")
        for key in ("dataset", *(key for key in keys if key != "seed")):
            if len({(self._place(own), own[key]) for own, *_ in results}) > len({self._place(r[0]) for r in results}):
                (self.across if sets_the_problem(key) and not across else self.down).append(key)
        self._part_problems([own for own, *_ in results], keys)
        cells: dict[Place, dict[Any, tuple[dict[str, Any], int]]] = {}
        for own, figures, images in results:
            cells.setdefault(self._place(own), {}).setdefault(own.get("seed"), (figures, images))
        self.entries = {
            (place, metric): _entry(list(seeds.values()), metric)
            for place, seeds in cells.items()
            for metric in metrics
            if any(figures.get(metric) is not None for figures, _ in seeds.values())
        }
        self._rows = _ordered([place[: len(self.down)] for place in cells])
        self._columns = [(c, m) for c in _ordered([place[len(self.down) :] for place in cells]) for m in metrics]
        self._mark_best(_HIGHER_IS_BETTER | custom_metrics(run.summary for run in runs))

    def _settings(self, run: Run, keys: Sequence[str], method: str, figures: dict[str, Any]) -> dict[str, Any]:
        kind = kind_of(method, figures)
        own = {key: run.settings.get(key) for key in ("dataset", *keys)}
        own = {
            key: value if key in self.across or can_affect(key, method, kind) else None for key, value in own.items()
        }
        return {key: str(v) if isinstance(v, list | dict) else v for key, v in own.items()} | {
            "method": method,
            _PROBLEM: problem_of(run),
        }

    def _part_problems(self, results: list[dict[str, Any]], keys: Sequence[str]) -> None:
        """Add the keys in which results differ that would otherwise be ranked together, such as their images."""
        for key in filter(sets_the_problem, ("dataset", *(key for key in keys if key != "seed"))):
            contests: dict[Place, list[dict[str, Any]]] = {}
            for own in results:
                contests.setdefault(self._contest(self._place(own)), []).append(own)
            if any(all(len({own[k] for own in rivals}) > 1 for k in (key, _PROBLEM)) for rivals in contests.values()):
                self.across.append(key)

    def _contest(self, place: Place) -> Place:
        return tuple(
            value for key, value in zip((*self.down, *self.across), place, strict=True) if sets_the_problem(key)
        )

    def _place(self, settings: dict[str, Any]) -> Place:
        return tuple(settings[key] for key in (*self.down, *self.across))

    def _mark_best(self, higher: dict[str, bool | None]) -> None:
        """Entries that print alike tie. A mean that leaves images out wins nothing."""
        contests: dict[Any, list[Entry]] = {}
        for (place, metric), entry in self.entries.items():
            contests.setdefault((metric, *self._contest(place)), []).append(entry)
        for (metric, *_), entries in contests.items():
            whole = [entry for entry in entries if entry.is_complete and not math.isnan(entry.mean)]
            if len(entries) > 1 and higher[metric] is not None and whole:
                best = self._number((max if higher[metric] else min)(entry.mean for entry in whole), metric)
                for entry in whole:
                    entry.is_best = self._number(entry.mean, metric) == best

    def _number(self, value: float, metric: str) -> str:
        if metric in _HIGHER_IS_BETTER:
            return tables.cell({metric: float(value)}, metric)
        sizes = (abs(entry.mean) for (_, own), entry in self.entries.items() if own == metric)
        largest = max((size for size in sizes if 0 < size < math.inf), default=1)
        return f"{value:.{max(3 - math.floor(math.log10(largest)), 0)}f}"

    def _heads(self) -> list[list[str]]:
        """For each column of numbers, its heading at each level."""
        named = len(self._metrics) > 1 or not self.across
        return [
            [*map(self._spelling.heading, self.across, column), *[tables.title(metric)] * named]
            for column, metric in self._columns
        ]

    def _stubs(self, row: Place) -> list[str]:
        return list(map(self._spelling.text, self.down, row))

    def _cells(self, row: Place, bold: str, escaped: Any = str) -> list[str]:
        def text(entry: Entry | None, metric: str) -> str:
            if entry is None:
                return "-"
            mean = self._number(entry.mean, metric)
            spread = "" if entry.spread is None else f" ± {self._number(entry.spread, metric)}"
            return (bold % mean if entry.is_best else mean) + escaped(spread + " †" * (not entry.is_complete))

        return [text(self.entries.get((row + column, metric)), metric) for column, metric in self._columns]

    def _caption(self) -> str:
        entries = self.entries.values()
        seeds = " to ".join(dict.fromkeys(str(end(e.seeds for e in entries)) for end in (min, max))) if entries else "1"
        over = (
            "for each image and as their mean" if "image" in (*self.down, *self.across) else "as a mean over the images"
        )
        caption = f"{' and '.join(map(tables.title, self._metrics))}, {over}."
        caption += f" ± is the standard deviation over {seeds} seeds." * (seeds != "1")
        return caption + " † leaves out images that failed or are unfinished." * any(not e.is_complete for e in entries)

    def _grid(self, bold: str, escaped: Any = str) -> list[list[str]]:
        head = [*map(title, self.down), *(", ".join(levels) for levels in self._heads())]
        return [list(map(escaped, head)), *([*map(escaped, self._stubs(r)), *self._cells(r, bold)] for r in self._rows)]

    def as_text(self) -> str:
        grid = [[*map(title, self.down), *[""] * len(self._columns)] for _ in self._heads()[0]]
        for level, line in enumerate(grid):
            line[len(self.down) :] = (levels[level] for levels in self._heads())
            line[: len(self.down)] = line[: len(self.down)] if line is grid[-1] else [""] * len(self.down)
        grid += [[*self._stubs(row), *self._cells(row, "*%s")] for row in self._rows]
        legend = " * is the best." * any(entry.is_best for entry in self.entries.values())
        return f"{tables.aligned(grid, self._numeric())}\n\n{self._caption()}{legend}"

    def as_markdown(self) -> str:
        grid = self._grid("**%s**", tables.for_markdown)
        return f"{tables.markdown(grid, self._numeric())}\n{tables.for_markdown(self._caption())}\n"

    def _numeric(self) -> list[bool]:
        return [False] * len(self.down) + [True] * len(self._columns)

    def as_csv(self) -> str:
        """With every digit, and a column of its own for each spread."""
        has_spread = any(entry.spread is not None for entry in self.entries.values())
        rows = []
        for row in self._rows:
            rows.append(line := dict[str, Any](zip(self.down, map(self._spelling.value, self.down, row), strict=True)))
            for (column, metric), levels in zip(self._columns, self._heads(), strict=True):
                entry, name = self.entries.get((row + column, metric)), ", ".join(levels).replace("σ", "sigma")
                line |= {name: entry and entry.mean} | ({f"{name}, sd": entry and entry.spread} if has_spread else {})
            if any(not entry.is_complete for entry in self.entries.values()):
                own = (entry for (place, _), entry in self.entries.items() if place[: len(row)] == row)
                line["complete"] = all(entry.is_complete for entry in own)
        return tables.as_csv(rows, list(rows[0]))

    def as_latex(self) -> str:
        stubs, heads, escaped = len(self.down), self._heads(), tables.for_latex
        lines = [f"% {self._caption()} Needs \\usepackage{{booktabs}}.".replace("±", "+-").replace("†", "A dagger")]
        lines += [f"\\begin{{tabular}}{{{'l' * stubs}{'c' * len(heads)}}}", r"\toprule"]
        for level in range(1, len(heads[0])):
            cells, rules, first = [""] * stubs, "", stubs + 1
            for levels, group in groupby(head[:level] for head in heads):
                width = len(list(group))
                cells.append(f"\\multicolumn{{{width}}}{{c}}{{{escaped(levels[-1])}}}")
                rules, first = rules + f"\\cmidrule(lr){{{first}-{first + width - 1}}}", first + width
            lines += [" & ".join(cells) + r" \\", rules]
        lines += [" & ".join(map(escaped, [*map(title, self.down), *(head[-1] for head in heads)])) + r" \\"]
        for _, rows in groupby(self._rows, lambda row: row[: stubs > 1 and sets_the_problem(self.down[0])]):
            body = ([*map(escaped, self._stubs(row)), *self._cells(row, r"\textbf{%s}", escaped)] for row in rows)
            lines += [r"\midrule", *(" & ".join(cells) + r" \\" for cells in body)]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _entry(seeds: list[tuple[dict[str, Any], int]], metric: str) -> Entry:
    values = [figures[metric] for figures, _ in seeds if figures.get(metric) is not None]
    spread = statistics.stdev(values) if len(values) > 1 and all(map(math.isfinite, values)) else None
    is_complete = all(figures["images"] == images for figures, images in seeds)
    return Entry(sum(values) / len(values), spread, len(values), is_complete)


def _ordered(places: Iterable[Place]) -> list[Place]:
    """Grouped by the first key, then by the second. Numbers rise, and names keep the order in which they came."""
    distinct = list(dict.fromkeys(places))
    orders = [list(dict.fromkeys(values)) for values in zip(*distinct, strict=True)]
    orders = [sorted(own) if all(type(value) in (int, float) for value in own) else own for own in orders]
    orders = [sorted(own, key=lambda value: value == MEAN) for own in orders]
    return sorted(distinct, key=lambda place: list(map(list.index, orders, place)))
