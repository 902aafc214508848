"""Limits in control groups, laid out as SLURM and containers lay them out."""

import pytest

from mkvjax._base import machine

MEBI = 2**20


@pytest.fixture
def groups(tmp_path, monkeypatch):
    def lay_out(membership, mounts, files):
        files |= {"self/cgroup": membership, "self/mountinfo": mounts.format(tmp_path)}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(machine, "_PROCESS", tmp_path / "self")
        monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
        return machine.free_memory() / MEBI, machine.core_count()

    return lay_out


def test_version_2_with_limits_above_the_own_group(groups):
    files = {
        "cg/slurm/job/memory.max": 100 * MEBI,
        "cg/slurm/job/memory.current": 70 * MEBI,
        "cg/slurm/job/memory.stat": f"anon 7\ninactive_file {40 * MEBI}",
        "cg/slurm/cpu.max": "250000 100000",
        "cg/slurm/job/step/memory.max": "max",
        "cg/slurm/job/step/cpu.max": "max 100000",
        "cg/other/memory.max": 1,
    }
    assert groups("0::/slurm/job/step", "1 1 0:1 / {0}/cg rw - cgroup2 none rw", files) == (70, 3)


def test_version_1_mounted_from_within(groups):
    mounts = (
        "1 1 0:1 /docker {0}/memory rw shared:1 - cgroup none rw,memory\n"
        "2 1 0:2 / {0}/cpu rw - cgroup none rw,cpu,cpuacct"
    )
    files = {
        "memory/job/memory.limit_in_bytes": 50 * MEBI,
        "memory/memory.limit_in_bytes": 2**63 - 4096,
        "cpu/job/cpu.cfs_quota_us": 400000,
        "cpu/job/cpu.cfs_period_us": 100000,
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100000,
    }
    assert groups("4:memory:/docker/job\n3:cpu,cpuacct:/job", mounts, files) == (50, 4)


@pytest.mark.parametrize("version", [1, 2])
def test_cache_counts_as_free_and_shared_memory_does_not(groups, version):
    if version == 1:
        layout = "4:memory:/", "1 1 0:1 / {0}/cg rw - cgroup none rw,memory"
        names = "limit_in_bytes", "usage_in_bytes"
        use = {"active_file": 9, "total_cache": 90, "total_shmem": 15}
        use |= {"total_active_file": 70, "total_inactive_file": 5}
    else:
        layout, names = ("0::/", "1 1 0:1 / {0}/cg rw - cgroup2 none rw"), ("max", "current")
        use = {"file": 88, "shmem": 15, "active_file": 68, "inactive_file": 5}
        use |= {"slab_reclaimable": 2, "slab_unreclaimable": 1}
    files = {f"cg/memory.{name}": 100 * MEBI for name in names}
    files["cg/memory.stat"] = "\n".join(f"{name} {size * MEBI}" for name, size in use.items())
    assert groups(*layout, files)[0] == 75
