"""The examples of the README and the docs run as they stand."""

import re
import shlex
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from recon.app import cli
from tests.app.run.helpers import make_folder

ROOT = Path(__file__).resolve().parents[1]
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if page.exists()]


def blocks(page):
    """The language, the code and the number of lines before it, of each fenced block."""
    text = page.read_text(encoding="utf-8")
    for found in re.finditer(r"^( *)```(\w*)\n(.*?)^\1```$", text, re.MULTILINE | re.DOTALL):
        yield found[2], re.sub(f"(?m)^{found[1]}", "", found[3]), text.count("\n", 0, found.start(3))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(kind == "python" for kind, _, _ in blocks(page))], ids=lambda page: page.name
)
def test_python_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", module)
    for language, code, offset in blocks(page):
        if language == "python":
            exec(compile("\n" * offset + code, str(page), "exec"), vars(module))


def test_commands_of_the_experiments_page(tmp_path, monkeypatch):
    """A block that starts with ``# file: NAME`` is saved under that name. The page's data are generated, and small."""
    monkeypatch.chdir(tmp_path)
    names = ["01.png", "02.png"]
    for folder in ("photos", "clean", "set12", "pets/cats"):
        images = make_folder(tmp_path / folder, names, side=40)
    for folder in ("noisy", "kernels"):
        (tmp_path / folder).mkdir()
    for name, image in images.items():
        noisy = image + np.random.default_rng(0).normal(0, 0.05, image.shape)
        Image.fromarray((255 * noisy.clip(0, 1)).astype(np.uint8)).save(tmp_path / "noisy" / name)
    np.savetxt(tmp_path / "kernels" / "levin1.txt", np.eye(5) / 5)

    commands = 0
    for language, code, _ in blocks(ROOT / "docs" / "experiments.md"):
        if named := re.match(r"# file: (\S+)\n", code):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(code, encoding="utf-8")
        for line in code.replace("\\\n", "").splitlines() if language == "sh" else ():
            program, *words = shlex.split(line, comments=True)
            assert program == "recon"
            if words[0] == "run" and not any("data.path=" in word or word.endswith(".yaml") for word in words):
                words.append("data.crop=40")
            if words[0] == "run" and not any(word.startswith(("hydra.run.dir", "hydra.sweep.dir")) for word in words):
                words.append(f"hydra.run.dir=example{commands}")  # the default names only the second
            assert cli.main(words) == 0, line
            commands += 1
    assert commands
