"""The memory that a job may use."""

import mmap
import os
from pathlib import Path

import pytest
from mpi4py import MPI

from goed_fd._pde.support import memory
from goed_fd._pde.support.parallel import Communicators


@pytest.mark.serial
@pytest.mark.parametrize(
    ("groups", "mount", "name", "unlimited"),
    [("0::", "", "memory.max", "max"), ("5:cpu,cpuacct:/other\n4:memory:", "memory", "memory.limit_in_bytes", 2**63)],
)
def test_the_limit_of_a_job_above_the_process_counts(tmp_path, groups, mount, name, unlimited):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"{groups}/slurm/job_7/step_0\n", encoding="utf-8")
    for group, limit in {"slurm/job_7/step_0": unlimited, "slurm/job_7": 5000, "slurm/job_8": 10, "": 9000}.items():
        (tmp_path / "sys/fs/cgroup" / mount / group).mkdir(parents=True, exist_ok=True)
        (tmp_path / "sys/fs/cgroup" / mount / group / name).write_text(f"{limit}\n", encoding="utf-8")
    assert min(memory.cgroup_limits(tmp_path)) == 5000


def test_ranks_that_work_alone_share_their_node_and_a_setting_only_lowers_it(monkeypatch):
    world = Communicators(MPI.COMM_WORLD)
    monkeypatch.delenv("GOED_MEMORY_GB", raising=False)
    share = memory.allowance(world)
    if MPI.COMM_WORLD.rank == 0:
        assert memory.allowance(Communicators(MPI.COMM_SELF)) == share
    for setting, expected in (("1e6", share), ("0.25", 2.5e8)):
        monkeypatch.setenv("GOED_MEMORY_GB", setting)
        assert memory.allowance(world) == expected
    if MPI.COMM_WORLD.rank == 0:
        monkeypatch.setenv("GOED_MEMORY_GB", "4 GB")
    with pytest.raises(ValueError, match="GOED_MEMORY_GB must be"):
        memory.allowance(world)


@pytest.mark.parametrize(
    ("settings", "megabytes"),
    [({"SLURM_MEM_PER_NODE": "900"}, 900), ({"SLURM_MEM_PER_CPU": "200", "SLURM_CPUS_ON_NODE": "4"}, 800)],
)
def test_a_slurm_jobs_memory_counts(settings, megabytes, monkeypatch):
    monkeypatch.delenv("GOED_MEMORY_GB", raising=False)
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    world = MPI.COMM_WORLD
    assert memory.allowance(Communicators(world)) == pytest.approx(0.8 * megabytes * 2**20 / world.size)


@pytest.mark.serial
def test_what_is_mapped_is_not_available_under_a_limit_on_addresses(monkeypatch):
    monkeypatch.delenv("GOED_MEMORY_GB", raising=False)
    limit = int(Path("/proc/self/statm").read_text(encoding="utf-8").split()[0]) * os.sysconf("SC_PAGE_SIZE") + 2**30
    monkeypatch.setattr(memory.resource, "getrlimit", lambda _: (limit, limit))
    before = memory.allowance(Communicators(MPI.COMM_SELF))
    with mmap.mmap(-1, 2**29):
        assert before - memory.allowance(Communicators(MPI.COMM_SELF)) == pytest.approx(0.8 * 2**29, rel=0.02)
