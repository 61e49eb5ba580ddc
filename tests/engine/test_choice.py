"""Which geometry and iteration the options lead to, and what an executor of the user's own gets to run."""

import dataclasses

import pytest
import torch

import recon
from recon.engine import Executor
from tests.engine.examples import coupled
from tests.engine.stored.runs import deblurring, inexact


class Rebuilding(Executor):
    """Takes each job apart and makes it anew, as one that sends jobs away does, with the names of release 0.1.0."""

    def submit(self, job, block):
        from recon.engine.blocks import Block, GraphPoint, Job

        assert isinstance(job, Job) and isinstance(job.block, Block) and job.block.index == block
        copy = Job(job.block, job.own.clone(), job.others, job.step, job.warm, job.relative_error, job.push)
        assert len(dataclasses.fields(copy)) == 7 and len(copy.tensors()) == len(job.tensors())
        return GraphPoint(*copy())

    def ready(self, ticket):
        return True

    def result(self, ticket):
        return ticket


@pytest.mark.parametrize(
    ("make", "options", "geometry", "reduced"),
    [
        (deblurring, {}, "graph", True),
        (deblurring, {"schedule": "cyclic", "max_idle": 1}, "graph", True),
        (deblurring, {"executor": Rebuilding()}, "graph", False),
        (inexact, {}, "graph", False),
        (deblurring, {"geometry": "graph", "dual_step": 1.0}, "graph", False),
        (deblurring, {"geometry": "graph", "max_lag": 1}, "graph", False),
        (deblurring, {"geometry": "graph", "method": "haugazeau"}, "graph", False),
        (deblurring, {"schedule": "cyclic"}, "scalar", False),
        (deblurring, {"max_lag": 1}, "scalar", False),
        (deblurring, {"dual_step": 1.0}, "scalar", False),
        (lambda: coupled().problem, {}, "scalar", False),
        (deblurring, {"method": "haugazeau"}, "euclidean", False),
        (deblurring, {"subspace": lambda primal, duals: (primal, duals)}, "euclidean", False),
    ],
)
def test_the_choice(make, options, geometry, reduced):
    solution = recon.solve(make(), max_iter=1, fuse=False, **options)
    assert (solution.geometry, solution.record.reduced) == (geometry, reduced)


def test_an_executor_written_for_the_first_release():
    own, serial = (recon.solve(coupled().problem, max_iter=9, executor=e) for e in (Rebuilding(), "serial"))
    assert all(map(torch.equal, own.primal + own.duals, serial.primal + serial.duals))
