"""``--report``: a page that shows what was done to each file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from recon.app.outcome import Outcome
from recon.app.restoration import Restoration
from recon.io.atomic import atomic_path
from recon.io.enlarge import repeated
from recon.io.image import Image, Region, Source, region_shape, scaled, spatial_axes, whole

MOST_PICTURED = 50  # files; the others are only listed
_SIDE, _BAND = 4096, 1 << 24  # pixels of a result that are shown along an axis, and that are summed at once
_MARKS = np.array([(0, 0, 0), (0.3, 0.5, 1), (1, 0.2, 0.2), (1, 0.85, 0)])  # believed, masked, hot, clipped


def section(source: Source, region: Region | None, outcome: Outcome, restoration: Restoration) -> dict[str, Any]:
    """The pictures of the first plane's middle slice, and the ratio of light of all. ``region`` is any crop."""
    from recon.app.pages import pictures

    header, zoom = source.header, restoration.zoom(source.header)
    region, axes = region or whole(header.extent), spatial_axes(header)
    shown = [slice(0, 1) for _ in region]
    for axis in axes:
        length = region[axis].stop - region[axis].start
        side = min(length, _SIDE // zoom[axis]) if axis in axes[-2:] else 1
        shown[axis] = slice((length - side) // 2, (length + side) // 2)
    before = _flat(repeated(source.read(_shifted(tuple(shown), region)).to_float(), zoom), header)
    after = _flat(outcome.image.read(scaled(tuple(shown), zoom)).to_float(), header)
    before, letters = np.where(np.isfinite(before), before, after), "YXC"[: after.ndim]
    limits = (0.0, 1.0) if header.pixels.itemsize == 1 else tuple(np.quantile(after, [0.001, 0.999]).tolist())
    found = pictures.preview({"input": before, "restored": after}, letters, limits)  # type: ignore[arg-type]
    reach = float(np.quantile(abs(before - after), 0.995)) or 1.0
    more = {f"Removed: the input less the result, from −{reach:.2g} to {reach:.2g}": (before - after, (-reach, reach))}
    if outcome.marks is not None:
        more["Set aside: masked in blue, hot in red, clipped in yellow"] = (
            _marked(outcome.marks[*shown], header),
            (0, 1),
        )
    if restoration.kernels and (kernel := restoration.kernels[0]).size > 1:
        plane = np.sqrt(kernel.reshape(-1, *kernel.shape[-2:]).max(0).clip(0))
        more[f"The PSF, {' × '.join(map(str, kernel.shape))}, by its square root"] = plane, (0, plane.max())
    found["more"] = {
        caption: pictures.preview({"": image}, "YXC"[: image.ndim], ends)["whole"][""]
        for caption, (image, ends) in more.items()
    }
    light = _light(source, region, outcome.image, zoom)
    return found | {"captions": {"input": "the input", "restored": "the result"}, "light": light}


def write_report(
    path: Path, task: str, files: Sequence[dict[str, Any]], notices: Sequence[str], overwrite: bool
) -> None:
    """Each of ``files`` has a name, a line, its notices, and the ``section`` of each of its series."""
    from recon.app.pages.page import render

    with atomic_path(path, overwrite=overwrite) as partial:
        heading = f"recon {task.replace('_', '-')}"
        partial.write_text(render("files", heading=heading, files=files, alerts=notices), "utf-8", "backslashreplace")


def _shifted(part: Region, region: Region) -> Region:
    return tuple(slice(own.start + at.start, own.stop + at.start) for own, at in zip(part, region, strict=True))


def _flat(values: np.ndarray, header: Image) -> np.ndarray:
    """As rows, columns and any colours."""
    y = header.layout.index("Y")
    values = values.reshape(-1, *values.shape[y : y + 2], values.shape[-1] if "S" in header.layout else 1)
    values = values[len(values) // 2]
    return values if values.shape[-1] == 3 else values.mean(-1)


def _marked(codes: np.ndarray, header: Image) -> np.ndarray:
    """Marks are widened, or single pixels would vanish from a small picture."""
    from scipy.ndimage import maximum_filter

    y = header.layout.index("Y")
    codes = codes.reshape(*codes.shape[y : y + 2], -1).max(-1)
    return _MARKS[maximum_filter(codes, 1 + max(codes.shape) // 256)]


def _light(source: Source, region: Region, result: Source, zoom: tuple[int, ...]) -> float | None:
    """The mean of the result over that of the input, where that is finite."""
    sums, axis, shape = np.zeros(2), source.header.layout.index("Y"), region_shape(region)
    rows = max(_BAND * shape[axis] // int(np.prod(shape)), 1)
    for top in range(0, shape[axis], rows):
        band = (*whole(shape)[:axis], slice(top, min(top + rows, shape[axis])), *whole(shape)[axis + 1 :])
        before = repeated(source.read(_shifted(band, region)).to_float(), zoom)
        after, known = result.read(scaled(band, zoom)).to_float(), np.isfinite(before)
        sums += [part.sum(dtype=np.float64, where=known) for part in (before, after)]
    return float(sums[1] / sums[0]) if sums[0] > 0 else None
