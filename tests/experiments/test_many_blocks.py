"""The study of many blocks. Only counts are checked here, never times."""

import torch

from experiments import families
from experiments.race.scans import cases
from experiments.schedules import distance, photograph
from experiments.spdhg import Spdhg
from recon import Problem, Term, Variable
from recon.app.run.inputs.problems import rows_and_blur
from recon.engine import Random
from recon.functions import L21, SquaredL2
from recon.operators import Gradient, adjoint_error


def test_a_tenth_of_the_published_blocks_needs_fewer_epochs():
    problem = rows_and_blur(families.centre())
    minimiser = families.minimiser_of(problem, 1e-3)
    accuracy = 10 ** (-38 / 20) * distance(minimiser, problem.variables[0].start)
    every = families.reach(problem, minimiser, accuracy)
    tenth = families.reach(problem, minimiser, accuracy, schedule=Random(terms=43))
    assert tenth.epochs <= 0.8 * every.epochs < 40


def test_spdhg_solves_the_same_problem():
    scan = cases.tomography(16)
    u, y = Variable(scan.start), torch.from_numpy(scan.y)
    problem = Problem([Term(SquaredL2(), scan.operator @ u - y), Term(L21(scan.tv), Gradient() @ u)])
    epochs = Spdhg(scan.operator, scan.y, scan.tv).epochs(scan.start.numpy(), 2e-3)
    found = [next(epochs) for _ in range(150)][-1]
    assert distance(torch.from_numpy(found), families.minimiser_of(problem, 1e-4)) < 1e-3


def test_the_tiles_are_a_tight_frame():
    tiles, x = families.Tiles(16, 8), photograph(16)
    assert adjoint_error(tiles, (16, 16)) < 1e-10 and tiles(x).shape == (tiles.total, 8, 8)
    torch.testing.assert_close(tiles.adjoint(tiles(x)), tiles.frame_bound((16, 16)) * x)
    assert torch.equal(tiles(x)[1], x[:8, 8:])
