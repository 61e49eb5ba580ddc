"""The schedule study measures at equal accuracy. Only counts are checked here, never times."""

import math

import torch

from experiments import schedules, splits
from experiments.race.scans import cases


def test_a_period_saves_evaluations_of_the_costly_block(tmp_path, capsys):
    schedules.blocks(tmp_path, side=32)
    rows = [line.split("|")[1:-1] for line in capsys.readouterr().out.splitlines() if line.startswith("| scalar")]
    every, periodic = (int(row[2]) for row in rows[:2])
    assert periodic < every / 1.5
    assert (tmp_path / "schedules-blocks.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_that_misses_the_accuracy_has_no_time():
    assert schedules.Trace([1.0, 2.0], [0.1, schedules.ACCURACY / 2], 2).time == 2.0
    assert schedules.Trace([1.0, 2.0], [0.1, schedules.ACCURACY * 2], 2).time == math.inf


def test_the_blocks_of_a_split_add_up_to_the_whole_operator():
    for split, scan in ((splits.tomography(16), cases.tomography(16)), (splits.resonance(8), cases.resonance(16))):
        problem = split.problem()
        misfits = [term.expression({problem.variables[0]: scan.start}) for term in problem.terms[:-1]]
        whole = scan.operator(scan.start) - torch.from_numpy(scan.y)
        torch.testing.assert_close(sum(part.square().sum() for part in misfits), whole.square().sum())
        assert split.passes() == 1  # a forward map for each term's shape, and one here
