"""A batch job's limits lie in a control group below the root."""

import os

import pytest
import torch

from recon import cgroups
from recon.cluster import connect
from recon.io.limits import memory
from recon.kernels import sharing
from recon.kernels.gpu import trust

VERSIONS = {
    "0::/slurm/job/step": {
        "slurm/job/memory.max": "5000",
        "slurm/job/memory.stat": "anon 1000\nfile 3000",
        "slurm/job/step/memory.max": "max",
        "slurm/job/step/cpu.max": "max 100000",
        "slurm/cpu.max": "50000 100000",
    },
    "0::/service": {
        "service/memory.max": "9000",
        "service/memory.high": "5000",
        "service/memory.stat": "anon 400\nfile 3000\nshmem 600",
        "service/cpu.max": "100000 100000",
    },
    "4:memory:/slurm/job\n3:cpu,cpuacct:/slurm/job": {
        "memory/slurm/job/memory.limit_in_bytes": "5000",
        "memory/slurm/job/memory.stat": "total_rss 1000",
        "cpu/cpu.cfs_quota_us": "-1",
        "cpu/cpu.cfs_period_us": "100000",
        "cpu/slurm/job/cpu.cfs_quota_us": "100000",
        "cpu/slurm/job/cpu.cfs_period_us": "100000",
    },
}


@pytest.mark.parametrize("membership", VERSIONS)
def test_the_limits_of_a_job_are_found(membership, tmp_path, monkeypatch):
    for name, text in (VERSIONS[membership] | {"self": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "self")
    assert memory() == (5000, 4000) and cgroups.cpu_quota() == sharing._Load().free() == 1


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs Linux")
def test_local_workers_are_not_bound_to_one_core(monkeypatch):
    def cores():
        import os

        import torch  # noqa: F401

        return os.sched_getaffinity(0)

    monkeypatch.setenv("OMP_PROC_BIND", "true")
    with connect(workers=1) as client:
        assert list(client.run(cores).values()) == [cgroups.CORES]


def test_a_full_gpu_is_not_taken_for_a_broken_kernel():
    def trial(like):
        raise RuntimeError("in a block") from torch.OutOfMemoryError()

    with pytest.raises(RuntimeError, match="in a block"):
        trust._fault(torch.zeros(1), trial)
