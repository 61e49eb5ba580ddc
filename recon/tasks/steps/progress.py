"""One bar for all the solves of a call, in a terminal or a notebook."""

import math
import warnings
from typing import Any


class Bar:
    """Each of the ``chunks`` of a batch has an equal part, and within that each of its stages."""

    def __init__(self, chunks: int, shown: bool) -> None:
        self._bar: Any = None
        self._done, self._stage, self.stages, self._first = 0, 0, 1, math.inf
        if shown:
            with warnings.catch_warnings(action="ignore"):  # a notebook without widgets gets the text bar, unasked
                from tqdm.auto import tqdm
            self._bar = tqdm(total=chunks, desc="recon", bar_format="{l_bar}{bar}| {elapsed}{postfix}")

    @property
    def shown(self) -> bool:
        return self._bar is not None

    def begin_stage(self, stage: int) -> None:
        self._stage, self.stages, self._first = stage, max(self.stages, stage + 1), math.inf

    def update(self, iteration: int, error: float, tol: float, share: float) -> None:
        """The error falls about geometrically, so its logarithm makes an even bar. ``share`` is a known lower bound."""
        if 0 < error < math.inf:
            self._first = error if self._first == math.inf else self._first
            if self._first > tol > 0:
                share = max(share, math.log(self._first / error) / math.log(self._first / tol))
        self._bar.set_postfix_str(f"stage {self._stage + 1} of {self.stages}, iteration {iteration}", refresh=False)
        self._bar.update(max(self._done + (self._stage + min(share, 0.99)) / self.stages - self._bar.n, 0))

    def end_chunk(self) -> None:
        self._done += 1
        if self.shown:
            self._bar.n = self._done

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *error: object) -> None:
        if self.shown:
            self._bar.close()
