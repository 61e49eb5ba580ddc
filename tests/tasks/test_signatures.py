"""What an editor, a type checker and ``help`` show of a task."""

import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import recon
from recon.tasks.options.keywords import options_of
from recon.tasks.options.tasks import TASKS

PROGRAM = """
import numpy as np
import torch

import recon

array, tensor = np.zeros((8, 8)), torch.zeros(8, 8)
restored: np.ndarray = recon.denoise(array, prior="tv", weight=0.1, bounds=(0, None)).image
on_device: torch.Tensor = recon.deblur(tensor, "disk:2", prior=recon.priors.TV(), light="srgb").image
merged: np.ndarray = recon.deblur_frames([array, array], ["disk:1", array]).image
recon.denoise(array, wieght=0.1)  # error
recon.denoise(array, saturation=1.0)  # error
recon.inpaint(array, array > 0, max_iter="many")  # error
swapped: torch.Tensor = recon.super_resolve(array, 2).image  # error
"""


@pytest.mark.parametrize("task", TASKS)
def test_the_types_and_the_help_have_exactly_the_tasks_own_options(task):
    function = getattr(recon, TASKS[task].function)
    (typed,) = typing.get_args(inspect.signature(function).parameters["options"].annotation)
    listed = function.__doc__.partition("Keyword Args:")[2]
    assert set(typed.__annotations__) == set(re.findall(r"(?m)^ +(\w+):", listed)) == set(options_of(task))
    assert not re.search(r"--\w|recon run|\bfile|W1", listed)


def test_mypy_finds_the_slips_and_no_more(tmp_path):
    (program := tmp_path / "program.py").write_text(PROGRAM)
    root = Path(__file__).resolve().parents[2]
    said = subprocess.run([sys.executable, "-m", "mypy", program], cwd=root, capture_output=True, text=True).stdout
    expected = [number for number, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# error")]
    assert [int(number) for number in re.findall(r"program.py:(\d+): error", said)] == expected, said
