"""The schedule study measures at equal accuracy. Only counts are checked here, never times."""

import math

from experiments import schedules


def test_a_period_saves_evaluations_of_the_costly_block(tmp_path, capsys):
    schedules.blocks(tmp_path, side=32)
    rows = [line.split("|")[1:-1] for line in capsys.readouterr().out.splitlines() if line.startswith("| scalar")]
    every, periodic = (int(row[2]) for row in rows[:2])
    assert periodic < every / 1.5
    assert (tmp_path / "schedules-blocks.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_that_misses_the_accuracy_has_no_time():
    assert schedules.Trace([1.0, 2.0], [0.1, schedules.ACCURACY / 2], 2).time == 2.0
    assert schedules.Trace([1.0, 2.0], [0.1, schedules.ACCURACY * 2], 2).time == math.inf
