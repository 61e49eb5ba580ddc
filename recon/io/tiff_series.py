"""Which separate images a TIFF file holds. An OME or Micro-Manager set describes those of all its files in each."""

from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from recon.io.formats import sniff


class Member(NamedTuple):
    series: Any
    #: Its stage position, if the series has several, and the number of its ``Image`` in any OME-XML.
    position: int | None
    described: int


def members(file: Any) -> list[Member]:
    """The images with pixels in this very file, without its previews."""
    series = file.series
    if series[0].kind == "mmstack" and "R" in series[0].axes:
        axis, pages = series[0].axes.index("R"), [_lies_in(page, file) for page in series[0]]
        grid = np.moveaxis(np.reshape(pages, (*series[0].shape[: axis + 1], -1)), axis, 0)
        return [Member(series[0], position, position) for position, found in enumerate(grid) if found.any()]
    if series[0].kind == "ome":
        own = [one for one in series if len(series) == 1 or any(_lies_in(page, file) for page in one)]
        described = _described_here(file)
        numbers = described if len(described) == len(own) else map(series.index, own)
        return [Member(one, None, number) for one, number in zip(own, numbers, strict=True)] or [
            Member(series[0], None, 0)
        ]
    others = [one for one in series[1:] if series[0].kind in ("shaped", "generic") and not one.keyframe.is_reduced]
    return [Member(one, None, 0) for one in (series[0], *others)]


def description(file: Any, member: Member) -> str | None:
    """The OME-XML with that member's ``Image`` alone."""
    if not file.is_ome or member.series.kind not in ("ome", "mmstack"):
        return None
    root = ElementTree.fromstring(file.ome_metadata)
    images = root.findall("{*}Image")
    if len(images) == 1:
        return file.ome_metadata
    for image in images:
        if image is not images[min(member.described, len(images) - 1)]:
            root.remove(image)
    return ElementTree.tostring(root, "unicode")


def set_description(path: Path) -> str | None:
    """For a ``BinaryOnly`` member of an OME set: the OME-XML of the file that it names, as if it were its own."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        own = file.pages.first.description if file.pages and file.is_ome else ""
    if "BinaryOnly" not in own or (link := (root := ElementTree.fromstring(own)).find("{*}BinaryOnly")) is None:
        return None
    name = Path(link.get("MetadataFile", "")).name
    if not (other := path.parent / name).is_file():
        raise ValueError(f"this is one file of an OME set, and {name}, which describes the set, is not beside it")
    whole = ElementTree.fromstring(tifffile.tiffcomment(other) or "" if sniff(other) == "TIFF" else other.read_bytes())
    whole.set("UUID", root.get("UUID", ""))
    return ElementTree.tostring(whole, "unicode")


def _lies_in(page: Any, file: Any) -> bool:
    return page is not None and page.parent is file


def _described_here(file: Any) -> list[int]:
    root, found = ElementTree.fromstring(file.ome_metadata), []
    for number, image in enumerate(root.findall("{*}Image")):
        links = image.findall("{*}Pixels/{*}TiffData/{*}UUID")
        if not links or any(link.text == root.get("UUID") or link.get("FileName") == file.filename for link in links):
            found.append(number)
    return found
