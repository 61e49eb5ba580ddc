"""What the file commands print. The progress bar appears only on a terminal."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Display:
    def __init__(self, quiet: bool, files: int, bars: Any = None) -> None:
        self._quiet, self._bars = quiet, bars
        self.notices: list[str] = []
        if bars is not None:
            self._files = bars.add_task("files", total=files, detail=f"0 of {files}", visible=files > 1)
            self._current = bars.add_task("", total=None, detail="", visible=False)

    def begin(self, name: str) -> None:
        if self._bars is not None:
            self._bars.reset(self._current, description=name, total=1, detail="", visible=True)

    def progress(self, share: float, detail: str) -> None:
        if self._bars is not None:
            self._bars.update(self._current, completed=share, detail=detail)

    def end(self) -> None:
        if self._bars is not None:
            files = self._bars.tasks[self._files]
            self._bars.update(self._files, advance=1, detail=f"{files.completed + 1:.0f} of {files.total}")
            self._bars.update(self._current, visible=False)

    def say(self, line: str) -> None:
        if not self._quiet:
            print(line, flush=True)

    def notice(self, line: str) -> None:
        self.notices.append(line)
        print(f"recon: note: {line}", file=sys.stderr, flush=True)

    def error(self, line: str) -> None:
        print(f"recon: error: {line}", file=sys.stderr, flush=True)


@contextmanager
def open_display(quiet: bool, files: int) -> Iterator[Display]:
    if quiet or not sys.stderr.isatty():
        yield Display(quiet, files)
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[detail]}", markup=False),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    ) as bars:
        yield Display(quiet, files, bars)
