"""A file of several separate images. Each is restored as a file of its own, and then they are put into one TIFF."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from recon.io.atomic import atomic_path, name_key
from recon.io.read import open_image
from recon.io.tiff_write import write_tiff


@contextmanager
def gathered(target: Path, count: int, overwrite: bool) -> Iterator[list[Path]]:
    """Yield a hidden path for each series. Their folder outlives a failure only if it has tiles to resume from."""
    folder = target.with_name(f".recon-series-{name_key(target)}")
    parts = [folder / str(index) / target.name for index in range(count)]
    try:
        yield parts
        with atomic_path(target, overwrite=overwrite) as partial:
            write_tiff(partial, [open_image(part, None, 2**63) for part in parts], target.name)
    finally:
        if not any(folder.glob("*/.recon-tiles-*")):
            shutil.rmtree(folder, ignore_errors=True)
