"""Where images come from. A dataset lists its names at once, and loads one image at a time."""

import inspect
import os
import random
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from recon.app.run.config.objects import build
from recon.app.run.config.schema import SAMPLES, DataConfig
from recon.app.run.inputs.loaders import load_file
from recon.io import Image, list_images, read_image
from recon.tasks.declarations.values import check_name
from recon.tasks.stored import editions


@dataclass(frozen=True)
class Dataset:
    """``load(name)`` is the clean image, or the degraded one of data that come degraded. ``truth`` is for pairs."""

    names: Sequence[str]
    load: Callable[[str], Image]
    truth: Callable[[str], Image] | None = None


def open_dataset(data: DataConfig, seed: int, edition: int = editions.CURRENT) -> Dataset:
    if data.kind == "sample":
        source = _samples()
    elif data.kind == "torchvision":
        source = _torchvision(data, seed, edition)
    else:
        folder = Path(str(data.path))
        source = Dataset(_file_names(folder), lambda name: read_image(folder / name if folder.is_dir() else folder))
    names = source.names
    if data.images is not None:
        known = set(names)
        for name in data.images:
            if name not in known:
                check_name("image", name, names)
        names = list(dict.fromkeys(data.images))
    names = names[: data.limit]
    if not names:
        raise ValueError("the data have no images")
    truth = None if data.truth is None else _partners(names, Path(data.truth))
    return replace(source, names=names, truth=truth)


def _file_names(folder: Path) -> list[str]:
    if not folder.exists():
        raise FileNotFoundError(f"{folder} does not exist")
    names = [path.name for path in list_images(folder)] if folder.is_dir() else [folder.name]
    if not names:
        raise ValueError(f"there are no images in {folder}; subfolders are not searched")
    return names


def _partners(names: Sequence[str], folder: Path) -> Callable[[str], Image]:
    """Pairs by name, or else by name without the extension. Pairing by position would hide a missing file."""
    by_stem: dict[str, list[str]] = {}
    for name in _file_names(folder):
        by_stem.setdefault(Path(name).stem, []).append(name)
    if not folder.is_dir() and len(names) == 1:
        return lambda _: read_image(folder)
    partners = {}
    for name in names:
        found = by_stem.get(Path(name).stem, [])
        if name not in found and len(found) != 1:
            problem = f"could be any of {', '.join(found)}" if found else "is missing"
            raise ValueError(f"the truth of {name} in {folder} {problem}; pairs must have the same name")
        partners[name] = name if name in found else found[0]
    return lambda name: read_image(folder / partners[name])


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
        # Random transforms draw from the global generators, so those are seeded for each image and then put back.
        states = random.getstate(), np.random.get_state()
        own = zlib.crc32(os.fsencode(f"{seed}/{name}"))
        try:
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(own)
                random.seed(own)
                np.random.seed(own)
                item = dataset[positions[name]]
                picture = item[0] if isinstance(item, tuple | list) else item
                for transform in transforms:
                    converts = type(transform).__name__ in ("ToTensor", "PILToTensor")
                    picture = picture if converts and isinstance(picture, torch.Tensor) else transform(picture)
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])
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
