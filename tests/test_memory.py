import numpy as np
import pytest

from kamcore import NoTorus, memory, parallel
from kamcore.memory import cgroup_limits

V1 = "4:memory:/slurm/job\n1:cpu,cpuacct:/other\n0::/"


@pytest.mark.parametrize(
    ("membership", "files", "least"),
    [
        ("0::/user/job", {"user/job/memory.max": "max", "user/memory.max": "700\n"}, 700),
        ("0::/user/job", {"user/job/memory.max": "500", "user/memory.max": "700"}, 500),
        ("0::/", {"memory.max": "600"}, 600),
        ("0::/user/job", {"user/other/memory.max": "100"}, None),
        (V1, {"memory/slurm/job/memory.limit_in_bytes": "300"}, 300),
        (V1, {"memory/slurm/memory.limit_in_bytes": "200"}, 200),
        (V1, {"memory/memory.limit_in_bytes": "400"}, 400),  # as Docker mounts it
    ],
)
def test_the_least_limit_above_the_process_counts(tmp_path, membership, files, least):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert min(cgroup_limits(tmp_path), default=None) == least


def test_a_system_without_cgroups_has_no_limit(tmp_path):
    assert not list(cgroup_limits(tmp_path))


def test_work_is_stopped_once_it_holds_more_than_its_limit(monkeypatch):
    monkeypatch.setattr(memory, "CHECK_SECONDS", 0)
    monkeypatch.setattr(memory, "OWN_MEMORY", 0)
    held = []

    def allocate(_):
        held.append(np.ones(5_000_000))  # 40 MB

    with pytest.raises(NoTorus, match=r"more than 0\.2 GB") as failure, memory.held_to(2e8):
        parallel.each(allocate, range(10))
    assert failure.value.kind == "memory" and 4 <= len(held) <= 7
    assert len(parallel.each(allocate, range(2))) == 2  # The limit has ended with its block.
