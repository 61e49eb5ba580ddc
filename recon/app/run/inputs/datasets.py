"""Where images come from. A dataset lists its names at once, and loads one image at a time."""

import inspect
import os
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from recon.app.run.config.objects import build, seeded
from recon.app.run.config.schema import SAMPLES, DataConfig
from recon.app.run.inputs.loaders import load_file
from recon.app.run.inputs.pairing import image_names, inputs_and_truths, partners
from recon.io import Image, read_image
from recon.tasks.options.values import check_name
from recon.tasks.stored import editions


@dataclass(frozen=True)
class Dataset:
    """``load(name)`` is the clean image, or the degraded one of data that come degraded. ``truth`` is for pairs."""

    names: Sequence[str]
    load: Callable[[str], Image]
    truth: Callable[[str], Image] | None = None


def open_dataset(data: DataConfig, seed: int, edition: int = editions.CURRENT) -> Dataset:
    if data.kind in ("sample", "torchvision"):
        source = _samples() if data.kind == "sample" else _torchvision(data, seed, edition)
        return replace(source, names=_chosen(source.names, data))
    folder = Path(str(data.path))
    if data.truth is None:
        return Dataset(_chosen(image_names(folder), data), partial(_read, folder))
    inputs, truths = inputs_and_truths(folder, truth := Path(data.truth))
    names = _chosen(inputs, data)
    found = {names[0]: truths[0]} if not truth.is_dir() and len(names) == 1 else partners(names, truths, truth)
    return Dataset(names, partial(_read, folder), lambda name: _read(truth, found[name]))


def _read(folder: Path, name: str) -> Image:
    return read_image(folder / name if folder.is_dir() else folder)


def _chosen(names: Sequence[str], data: DataConfig) -> Sequence[str]:
    """Those that ``data.images`` names or matches, up to ``data.limit``."""
    if data.images is not None:
        known, found = set(names), []
        for pattern in data.images:
            matches = [pattern] if pattern in known else [name for name in names if fnmatchcase(name, pattern)]
            if not matches:
                check_name("image", pattern, names)
            found += matches
        names = list(dict.fromkeys(found))
    if not names[: data.limit]:
        raise ValueError("the data have no images")
    return names[: data.limit]


def _samples() -> Dataset:
    def load(name: str) -> Image:
        if name != "blobs":
            return read_image(str(resources.files("skimage.data") / SAMPLES[name]))
        from scipy.ndimage import gaussian_filter

        field = gaussian_filter(np.random.default_rng(0).standard_normal((32, 64, 64)), (2.5, 5, 5))
        return Image(np.array([0.1, 0.5, 0.9])[np.digitize(field / field.std(), (0.3, 1.2))], "ZYX")

    return Dataset(list(SAMPLES), load)


def _torchvision(data: DataConfig, seed: int, edition: int) -> Dataset:
    import torch
    from torchvision import datasets

    classes = [name for name in datasets.__all__ if inspect.isclass(getattr(datasets, name, None))]
    check_name("torchvision dataset", data.name, classes)
    factory = getattr(datasets, str(data.name))
    parameters = inspect.signature(factory).parameters
    options = build("data.options", data.options or {})
    if "download" in options:
        raise ValueError("ask for a download with data.download=true, not in data.options")
    if data.download or "download" in parameters:
        options["download"] = data.download
    if "root" in parameters:
        options["root"] = data.path
    if "loader" in parameters or issubclass(factory, datasets.DatasetFolder):
        transformed = bool(data.transform or options.get("transform") or options.get("transforms"))
        options.setdefault("loader", partial(load_file, transformed=transformed, as_rgb=edition == editions.FIRST))
    try:
        dataset = factory(**options)
    except (RuntimeError, OSError, TypeError) as error:
        cause = str(error).replace("download=True", "data.download=true")
        raise ValueError(f"cannot open torchvision's {data.name} in {data.path}: {cause}") from error
    transforms = build("data.transform", data.transform) or []
    transforms = transforms if isinstance(transforms, list) else [transforms]
    if not all(map(callable, transforms)):
        raise ValueError("data.transform must be a list of {_target_: torchvision.transforms.NAME, ...}")

    names = [f"{index:06d}" for index in range(len(dataset))]
    if isinstance(dataset, datasets.DatasetFolder):
        names = [Path(os.path.relpath(path, dataset.root)).as_posix() for path, _ in dataset.samples]
    positions = {name: index for index, name in enumerate(names)}

    def load(name: str) -> Image:
        with seeded(zlib.crc32(os.fsencode(f"{seed}/{name}"))):  # for random transforms
            item = dataset[positions[name]]
            picture = item[0] if isinstance(item, tuple | list) else item
            for transform in transforms:
                converts = type(transform).__name__ in ("ToTensor", "PILToTensor")
                picture = picture if converts and isinstance(picture, torch.Tensor) else transform(picture)
        return _as_image(picture)

    return Dataset(names, load)


def _as_image(picture: Any) -> Image:
    import torch
    from PIL.Image import Image as Pillow

    if isinstance(picture, Image):
        return picture
    if isinstance(picture, Pillow) and picture.mode in ("P", "PA", "RGBA", "CMYK", "YCbCr", "LA"):
        picture = picture.convert("L" if picture.mode == "LA" else "RGB")
    if isinstance(picture, torch.Tensor):
        picture = picture.movedim(0, -1).numpy(force=True) if picture.ndim == 3 else picture.numpy(force=True)
    pixels = np.asarray(picture)
    if pixels.ndim == 3 and pixels.shape[-1] == 1:
        pixels = pixels[..., 0]
    if pixels.ndim not in (2, 3):
        raise ValueError(f"the dataset gives an item of shape {pixels.shape}, which is not one image")
    return Image(pixels, "YX" if pixels.ndim == 2 else "YXS" if pixels.shape[-1] == 3 else "YXC")
