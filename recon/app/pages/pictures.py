"""Pictures and plots of a run. They are for looking at: every figure comes from the full arrays."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter
from PIL import Image
from scipy.ndimage import uniform_filter

from recon.app.pages.page import printable

_LONGEST_SIDE = 512
_ZOOM_SIDE = 64


def preview(images: Mapping[str, np.ndarray], axes: str, limits: tuple[float, float]) -> dict[str, Any]:
    """Each image as a small picture and a lossless crop, both data URIs. The crop is the last image's busiest part."""
    planes = {label: _plane(image, axes, limits) for label, image in images.items()}
    last = list(planes.values())[-1]
    top, left, side = _busiest(last)
    height, width = last.shape[:2]
    return {
        "whole": {label: _uri(plane, whole=True) for label, plane in planes.items()},
        "zoom": {label: _uri(plane[top : top + side, left : left + side]) for label, plane in planes.items()},
        "box": [100 * left / width, 100 * top / height, 100 * side / width, 100 * side / height],
        "aspect": width / height,
        "enlarged": max(height, width) < _LONGEST_SIDE,
    }


def side_by_side(images: Mapping[str, np.ndarray], axes: str, limits: tuple[float, float]) -> bytes:
    """A PNG of the images in a row, each under its caption."""
    planes = {caption: _plane(image, axes, limits) for caption, image in images.items()}
    height, width = next(iter(planes.values())).shape[:2]
    inches = 5.12 * min(max(height / width, 0.2), 2)
    figure = Figure(figsize=(5.2 * len(planes), inches + 0.4))
    figure.subplots_adjust(0, 0, 1, inches / (inches + 0.4), wspace=0.02)
    for panel, (caption, plane) in zip(figure.subplots(1, len(planes), squeeze=False)[0], planes.items(), strict=True):
        panel.imshow(_shrunk(plane, 2 * _LONGEST_SIDE), cmap="gray", vmin=0, vmax=255)
        panel.set_title(caption, parse_math=False)
        panel.set_axis_off()
    return render(figure, "png")


def convergence(histories: Mapping[str, Sequence[Sequence[float]]], tol: float) -> str:
    """A data URI of the solver's error against iterations and time. A point is (iteration, seconds, error)."""
    figure = Figure(figsize=(11, 3.4))
    figure.subplots_adjust(0.07, 0.14, 0.74, 0.97, wspace=0.06)
    panels = figure.subplots(1, 2, sharey=True)
    for column, (panel, label) in enumerate(zip(panels, ("iteration", "seconds"), strict=True)):
        lines = [
            panel.semilogy([point[column] for point in points], [point[2] for point in points], ".-", linewidth=1)[0]
            for points in histories.values()
        ]
        lines.append(panel.axhline(tol, color="grey", linestyle="--", linewidth=1))
        panel.set_xlabel(label)
        panel.grid(alpha=0.25)
        panel.minorticks_off()
        panel.yaxis.set_major_formatter("{x:g}")
    panels[0].locator_params("x", integer=True)
    panels[0].set_ylabel("error, as a share of the data's range")
    legend(panels[1], lines, [*map(shortened, histories), "tol"])
    return svg_uri(figure)


def svg_uri(figure: Figure) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(render(figure, "svg")).decode()


def shortened(name: str) -> str:
    return name if len(name) <= 30 else f"{name[:14]}…{name[-15:]}"


def legend(panel: Axes, lines: Sequence[Any], labels: Sequence[str]) -> None:
    box = panel.legend(
        lines, ["label"] * len(lines), loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9
    )
    for text, label in zip(box.get_texts(), map(printable, labels), strict=True):
        text.set(text=label, parse_math=False)


def render(figure: Figure, kind: str) -> bytes:
    for axis in (axis for panel in figure.axes for axis in (panel.xaxis, panel.yaxis)):
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            formatter.set_useOffset(False)
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the tables carry the name in full
        figure.savefig(buffer, format=kind, dpi=100)
    return buffer.getvalue()


def _plane(image: np.ndarray, axes: str, limits: tuple[float, float]) -> np.ndarray:
    """The middle slice, in 8 bits."""
    for _ in range(axes.index("Y")):
        image = image[len(image) // 2]
    if image.ndim == 3 and image.shape[-1] != 3:
        image = image.mean(-1)
    low, high = limits
    return np.rint(np.clip((image - low) / (high - low or 1), 0, 1) * 255).astype(np.uint8)


def _busiest(plane: np.ndarray) -> tuple[int, int, int]:
    grey = plane.reshape(*plane.shape[:2], -1).mean(-1, dtype=np.float32)
    side = max(min(_ZOOM_SIDE, min(grey.shape) // 2), 1)
    edges = np.abs(np.diff(grey, axis=0, append=grey[-1:])) + np.abs(np.diff(grey, axis=1, append=grey[:, -1:]))
    windows = uniform_filter(edges, side)[side // 2 :, side // 2 :]
    windows = windows[: grey.shape[0] - side + 1, : grey.shape[1] - side + 1]
    top, left = np.unravel_index(windows.argmax(), windows.shape)
    return int(top), int(left), side


def _shrunk(plane: np.ndarray, side: int) -> Image.Image:
    picture = Image.fromarray(plane)
    picture.thumbnail((side, side), Image.Resampling.LANCZOS)
    return picture


def _uri(plane: np.ndarray, whole: bool = False) -> str:
    picture = _shrunk(plane, _LONGEST_SIDE)
    kind = "jpeg" if whole and picture.width * picture.height > 128 * 128 else "png"
    buffer = io.BytesIO()
    picture.save(buffer, kind, quality=90, subsampling=0)
    return f"data:image/{kind};base64," + base64.b64encode(buffer.getvalue()).decode()
