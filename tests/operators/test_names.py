"""recon does not depend on owning the name ``operators``."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import operators
import recon.operators
from tests.app.run.helpers import QUICK, run

ROOT = Path(__file__).resolve().parents[2]
SCRIPT = """
import pickle
from importlib import import_module

import operators
from recon.operators import Identity
from recon.operators.base import LinearMap
assert type(pickle.loads(pickle.dumps(Identity()))) is Identity and issubclass(Identity, LinearMap)
"""
OURS = "assert operators.Identity is Identity and import_module('operators.base').LinearMap is LinearMap"
THEIRS = "assert import_module({!r}).MINE and not hasattr(operators, 'Identity')"


@pytest.mark.parametrize(
    ("file", "check"),
    [
        ("operators/data.txt", OURS),
        ("operators.py", THEIRS.format("operators") + "; import recon.priors, recon.tasks"),
        ("operators/base.py", THEIRS.format("operators.base")),
    ],
)
def test_a_script_beside_a_module_of_that_name(file, check, tmp_path):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text("MINE = True\n")
    (tmp_path / "script.py").write_text(SCRIPT + check)
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True)


def test_no_source_imports_the_short_name():
    sources = [*ROOT.glob("operators/*.py"), *ROOT.glob("recon/**/*.py")]
    short = re.compile(r"^ *(from|import) operators\b", re.MULTILINE)
    found = {path for path in sources if short.search(path.read_text(encoding="utf-8"))}
    assert found == {ROOT / "recon" / "operators" / "__init__.py"}


def test_a_module_of_that_name_in_a_config_folder(tmp_path):
    (tmp_path / "operators.py").write_text("from recon.operators import Identity\ndef mine(): return Identity()\n")
    words = "task=operator", "task.operator._target_=operators.mine", "data.images=[camera]", "data.crop=24"
    run(tmp_path / "out", "--config-dir", tmp_path, *QUICK, *words, "solver.max_iter=2")
    assert sys.modules["operators"] is operators
    assert all(getattr(operators, name) is getattr(recon.operators, name) for name in operators.__all__)
