"""What the solves of a file's planes or tiles chose and lost, in a line of text."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from recon.io.image import Image, Region, Source, warn_clipped
from recon.tasks.result import SetAside

if TYPE_CHECKING:
    import recon

_NOTABLE = 2e-3  # the share of the light that clipping may take without a note; the summary has its count anyway


class Outcome(NamedTuple):
    image: Source
    summary: str
    #: ``SetAside.where`` for the first plane, if it is known and any pixel was set aside.
    marks: np.ndarray | None = None


class Tally:
    """It adds up records, which a tile stores. Those of earlier releases lack some keys."""

    def __init__(self) -> None:
        self._records: list[dict[str, Any]] = []

    @staticmethod
    def record(result: "recon.Result", image: Image, core: Region) -> dict[str, Any]:
        """For the part ``core`` of the image that gave ``result``. ``encode`` has the keys on clipping."""
        where = result.set_aside.where
        codes = np.zeros(0, int) if where is None else where.reshape(image.pixels.shape)[core].ravel()
        record = {"prior": result.prior, "weight": result.weight, "sigma": result.sigma or 0.0}
        return record | {"noise": str(result.noise), "set_aside": np.bincount(codes, minlength=4)}

    def add(self, record: Mapping[str, Any]) -> None:
        keys = ("prior", "weight", "sigma", "noise", "set_aside", "clipped", "lost", "light")
        self._records.append({key: record[key] for key in keys if key in record})

    def describe(self, output: Image) -> str:
        """It also warns of clipping that matters."""
        words, models = (
            [f"prior {' and '.join(dict.fromkeys(map(str, self._all('prior'))))}"],
            list(dict.fromkeys(map(str, self._all("noise")))),
        )
        sigmas = [] if len(models) == 1 and "sigma" in models[0] else list(filter(None, self._all("sigma")))
        for name, values in (("weight", self._all("weight")), ("sigma", sigmas)):
            if known := list(map(np.atleast_1d, values)):
                ends = (",".join(f"{part:.3g}" for part in end(known, axis=0)) for end in (np.min, np.max))
                words.append(f"{name} {' to '.join(dict.fromkeys(ends))}")
        if models:
            words.append(models[0] + f" (the first of {len(models)} models)" * (len(models) > 1))
        if (aside := sum(self._all("set_aside"), np.zeros(4, int)))[1:].any():
            words.append(f"set aside {SetAside(*aside[1:].tolist())}")
        if clipped := int(sum(self._all("clipped"))):
            words.append(f"{counted(clipped, 'value')} clipped to the output's range")
            if sum(self._all("lost")) >= _NOTABLE * sum(self._all("light")):
                warn_clipped(clipped, math.prod(output.pixels.shape))
        return ", ".join(words)

    def _all(self, key: str) -> list[Any]:
        return [record[key] for record in self._records if key in record]


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
