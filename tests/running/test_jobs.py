import threading

import pytest

from kamcore.running import jobs


def test_locks_are_cleared_only_when_no_run_is_alive(tmp_path):
    locks = tmp_path / "locks"
    with jobs.join_runs(tmp_path):
        locks.mkdir()
        with jobs.join_runs(tmp_path):
            assert locks.exists()
    with jobs.join_runs(tmp_path):
        assert not locks.exists()


def test_a_job_waits_for_its_earlier_copy(tmp_path):
    order = []

    def later():
        with jobs.alone(tmp_path / "lock"):
            order.append("later")

    thread = threading.Thread(target=later)
    with jobs.alone(tmp_path / "lock"):
        thread.start()
        thread.join(0.2)
        order.append("earlier")
    thread.join()
    assert order == ["earlier", "later"]


def test_outputs_appear_whole_or_not_at_all(tmp_path):
    outputs = [tmp_path / "a.json", tmp_path / "b.zarr"]
    with pytest.raises(OSError), jobs.whole(outputs) as (record, store):
        record.write_text("half")
        store.mkdir()
        raise OSError
    assert not list(tmp_path.iterdir())
    with jobs.whole(outputs) as (record, store):
        record.write_text("all")
        store.mkdir()
        assert not outputs[0].exists()
    assert sorted(tmp_path.iterdir()) == outputs
