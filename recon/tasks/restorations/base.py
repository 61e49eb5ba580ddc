"""What files, tiles and experiments need to know of the way that a task's data come about."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from recon.tasks.forward import models

#: A task's own arguments by name, such as its PSF.
Arguments = dict[str, Any]


@dataclass(frozen=True)
class Trial:
    """One image of an experiment. Its arrays have their axes in the order B…, Z, Y, X, C."""

    axes: str
    #: The spatial size of the truth, or of the image if that is all there is.
    size: tuple[int, ...]
    #: The config's value for each argument that the task declares, with files read and objects built.
    keys: Mapping[str, Any]
    #: All PSFs of the config, and the one whose turn it is.
    psfs: list[np.ndarray]
    psf: np.ndarray | None
    dtype: str
    rng: np.random.Generator
    add_noise: Callable[[np.ndarray], np.ndarray]


class BaseImaging:
    """Every pixel is seen as it is, but for its noise. A task's ``Imaging`` overrides what differs."""

    # In experiments

    #: The level of simulated Gaussian noise, and the values that simulated data take for arguments that a config omits.
    sigma = 0.01
    simulated: Mapping[str, Any] = {}
    #: Whether the first axis of the data counts frames of one scene.
    stacked = False
    #: Whether the data may be an array that is no image, such as k-space.
    is_indirect = False

    def check(self, keys: Mapping[str, Any], psfs: list[np.ndarray]) -> None:
        """Refuse, before any image is read, a config that cannot work."""

    def scene_size(self, keys: Mapping[str, Any]) -> tuple[int, ...] | None:
        """The spatial size of the result, if the config states it."""
        return None

    def arguments(self, trial: Trial) -> Arguments:
        """What the task's function gets. A run resumes only while these, and their order, stay the same."""
        return dict(trial.keys)

    def model(self, given: Arguments, size: tuple[int, ...]) -> models.Forward:
        """The forward model of data of this spatial size, but for any mask. A user's own method may ask for it."""
        return models.identity(size)

    def simulate(self, scene: np.ndarray, given: Arguments, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        """The truth and the noisy data. It may fill in ``given``."""
        return scene, trial.add_noise(scene)

    def as_result(self, observed: np.ndarray, truth: np.ndarray | None, trial: Trial) -> np.ndarray:
        """The data at the shape of the result, to be scored and shown as the input."""
        return observed

    def as_truth(self, truth: np.ndarray, trial: Trial) -> np.ndarray:
        """The part of a given truth that its data show."""
        return truth

    # In files and tiles

    def for_axes(self, given: Arguments, letters: str) -> Arguments:
        """The arguments for an image with these spatial axes."""
        return given

    def zoom(self, given: Arguments, ndim: int) -> tuple[int, ...]:
        """The pixels of the result for each of the data, along each axis."""
        return (1,) * ndim

    def halo(self, given: Arguments, ndim: int) -> tuple[int, ...]:
        """The pixels of data that a tile needs on each side, beyond those that the prior needs."""
        return (0,) * ndim

    def wraps(self, given: Arguments) -> bool:
        """Whether the model joins opposite edges."""
        return False

    def footprint(self, given: Arguments, size: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
        """The scene's size for data of ``size``, and the peak floats in memory for each value, beside the prior's."""
        return size, 0
