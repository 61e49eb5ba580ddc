"""The file that ``recon train`` writes: the denoiser's weights, and the noise that they were trained for.

It is an ``.npz`` archive, which is read without pickle and so runs no code. The entry ``about`` is JSON text, with the
format's version and the fields of ``TrainedFor``. The others are the network's arrays, in float16.
"""

import hashlib
import json
import math
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

import numpy as np
import torch

from recon.network.denoiser import Denoiser

FORMAT = 1
_MOST_BYTES = 1 << 24  # of all entries together, which is many times what the network has


@dataclass(frozen=True)
class TrainedFor:
    #: Where the noise came from, and how recon describes it.
    source: str
    description: str
    #: Its true standard deviation, in the units of the images.
    sigma: float
    #: Whether recon could read it in the images. If not, the network was told ``sigma``.
    is_measured: bool
    #: The usual level that the network was told, in those units and as a share of an image's range.
    level: float
    share: float


@dataclass(frozen=True)
class OwnWeights:
    """Two are equal if their arrays are."""

    digest: str
    arrays: dict[str, np.ndarray] = field(compare=False, repr=False)
    noise: TrainedFor = field(compare=False)

    @classmethod
    def of(cls, arrays: dict[str, np.ndarray], noise: TrainedFor) -> Self:
        arrays = {name: np.ascontiguousarray(arrays[name], np.float16) for name in sorted(arrays)}
        return cls(hashlib.sha256(b"".join(map(np.ndarray.tobytes, arrays.values()))).hexdigest()[:12], arrays, noise)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        if not os.path.isfile(path):
            raise FileNotFoundError(f"{path}: no such file; give the weights.npz that `recon train` wrote")
        try:
            with np.load(path) as archive:
                if sum(entry.file_size for entry in archive.zip.infolist()) > _MOST_BYTES:
                    raise ValueError("it is too large")
                about = json.loads(str(archive["about"]))
                if (version := about.pop("format")) <= FORMAT:
                    found = cls.of({name: archive[name] for name in archive if name != "about"}, TrainedFor(**about))
                    found._check()
                    return found
        except Exception as error:  # a damaged archive raises almost anything
            cause = f" ({error})" * (type(error) is ValueError and "pickle" not in str(error))
            raise ValueError(f"{path} is damaged, or no file of weights from `recon train`{cause}") from error
        raise ValueError(f"{path} has weights of format {version}, but this recon reads up to {FORMAT}: upgrade it")

    def write(self, path: Path) -> None:
        about = np.array(json.dumps({"format": FORMAT, **asdict(self.noise)}))
        with path.open("wb") as file:
            np.savez_compressed(file, about=about, allow_pickle=False, **self.arrays)

    def _check(self) -> None:
        with torch.device("meta"):
            shapes = {name: tuple(weight.shape) for name, weight in Denoiser().state_dict().items()}
        if shapes != {name: array.shape for name, array in self.arrays.items()}:
            raise ValueError("its arrays do not fit the denoiser")
        levels = self.noise.sigma, self.noise.level, self.noise.share
        if not all(np.isfinite(x).all() for x in self.arrays.values()) or not all(0 < x < math.inf for x in levels):
            raise ValueError("some of its numbers are not finite")
