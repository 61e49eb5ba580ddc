"""Which numbered folder each job of a sweep takes."""

from collections.abc import Sequence
from itertools import count
from pathlib import Path

from recon.app.run.config.schema import Config
from recon.app.run.results.folder import read_json
from recon.app.run.results.resuming import continued


def job_folders(sweep: Path, configs: Sequence[Config]) -> list[Path]:
    """The folder that holds a job's config, or else the first free number. So values can be added, in any order."""
    found = [path for path in sweep.glob("*/run.json") if path.parent.name.isdecimal()]
    earlier = {path.parent: read_json(path) for path in sorted(found, key=lambda path: int(path.parent.name))}
    used = set(earlier)
    free = (path for number in count() if (path := sweep / str(number)) not in used)
    folders = []
    for config in configs:
        folder = next((path for path, manifest in earlier.items() if not continued(manifest, config)[1]), None)
        folders.append(folder or next(free))
        earlier.pop(folders[-1], None)
    return folders
