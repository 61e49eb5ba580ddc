"""A task, an option, a prior and a degradation are each one file or entry and one line in a copy of the package."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

TASK = '''
"""y = x / 2 + noise."""

from operators import Identity
from recon.tasks.forward.any_operator import measured
from recon.tasks.inputs.arguments import read
from recon.tasks.steps.call import Call
from recon.tasks.restorations.base import BaseImaging


def brighten(y, **options):
    return pose(*read("brighten", y, options)).run()


def pose(layout, options):
    return Call(layout, measured(0.5 * Identity(), layout.size, layout.images), options)


class Imaging(BaseImaging):
    def simulate(self, scene, given, trial):
        return scene, trial.add_noise(scene / 2)
'''
OPTION = """\
    ceiling: Any = option(File(lambda path: float(open(path).read())), None, "a limit", tasks=("denoise", "brighten"))
    capped: bool = option(values.Switch(), False, "whether the limit holds")
"""
# path: [(a line that is there, what goes in front of it)]
EDITS = {
    "tasks/options/tasks.py": [('        Task("denoise",', '        Task("brighten", "undo a dimming"),\n')],
    "tasks/options/keywords.py": [
        ("from recon.tasks.options.option import", "from recon.tasks.options.files import File\n"),
        ("    max_iter: int | None = option(", OPTION),
    ],
    "tasks/inputs/options.py": [
        ("        low = max(low, lowest)", "        high = self.ceiling if self.capped else high\n")
    ],
    "app/run/config/degradations.py": [
        (
            '    "none": Degradation(',
            '    "fog": Degradation(lambda y, _, veil: y + veil, (Option("veil", Number(), 0.0, "added"),)),\n',
        )
    ],
}
USE = """
import csv, sys
from pathlib import Path

from recon.app.cli import main

def status(*words):
    try:
        return main(words)
    except SystemExit as stop:
        return stop.code

assert status("brighten", "--help") == 0 and "torch" not in sys.modules

import numpy as np, pytest, recon

recon.priors.PRIORS["mine"] = type("Mine", (recon.priors.TV,), {"name": "mine"})
y = np.linspace(0.1, 0.4, 256, dtype=np.float32).reshape(16, 16)
np.save("y.npy", y)
Path("limit.txt").write_text("0.6")
expected, limit = np.minimum(2 * y, 0.6), {"ceiling": 0.6, "capped": True}

np.testing.assert_allclose(recon.brighten(y, prior="tv", weight=1e-5, **limit).image, expected, atol=0.01)
with pytest.raises(TypeError, match="deblur does not take ceiling"):
    recon.deblur(y, "disk:1", ceiling=0.6)

flags = "y.npy", "--prior", "mine", "--weight", "1e-5", "--ceiling", "limit.txt", "--capped", "--overwrite", "-o"
for tiles in ((), ("--tile", "8")):
    assert status("brighten", *flags, "out.npy", *tiles) == 0
    np.testing.assert_allclose(np.load("out.npy"), expected, atol=0.01)
assert status("deblur", *flags, "out.npy", "--psf", "disk:1") == 2

keys = "run", "data=folder", "data.path=y.npy", "output.gallery=0", "task.ceiling=limit.txt", "hydra.run.dir=run"
assert status(*keys, "task=deblur") == 2
toys = "task=brighten", "prior=mine", "degradation=fog", "degradation.veil=0.15"
assert status(*keys, *toys, "prior.weight=1e-5", "task.capped=true") == 0
restored = recon.io.read_image("run/restored/recon/y.tiff").pixels
np.testing.assert_allclose(restored, np.minimum(y + 0.3, 0.6), atol=0.01)
"""


def test_toys_work_from_python_the_command_and_a_config(tmp_path):
    package = tmp_path / "recon"
    for source in (ROOT / "recon").rglob("*"):
        target = package / source.relative_to(ROOT / "recon")
        if source.is_file() and "__pycache__" not in source.parts:
            target.parent.mkdir(parents=True, exist_ok=True)
            target.symlink_to(source)
    for folder in package.glob("**/"):  # so that the kernels need no second compilation
        if (cache := ROOT / "recon" / folder.relative_to(package) / "__pycache__").is_dir() and any(
            cache.glob("*.nbi")
        ):
            (folder / "__pycache__").symlink_to(cache)
    (package / "tasks/restorations/brighten.py").write_text(TASK)
    for name, edits in EDITS.items():
        text = (package / name).read_text(encoding="utf-8")
        for anchor, line in edits:
            assert text.count(anchor) == 1, anchor
            text = text.replace(anchor, line + anchor)
        (package / name).unlink()
        (package / name).write_text(text, encoding="utf-8")

    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (tmp_path, ROOT)))}
    done = subprocess.run([sys.executable, "-Bc", USE], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--ceiling FILE" in done.stdout
