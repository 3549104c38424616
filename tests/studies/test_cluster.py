import logging
import sys
from contextlib import nullcontext
from dataclasses import replace

import pytest

from fmplayer.studies.cluster import choose_executor
from fmplayer.studies.config import read_study
from fmplayer.studies.jobs import run_job
from fmplayer.studies.run import run_study

STUDY = {"chunk": 2, "starts": 2, "sweep": {"power": [1, 10]}, "schemes": {"Paper": {"method": "mm"}, "Fast": {}}}
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "threads_per_worker": 1,
    "silence_logs": logging.CRITICAL,
}


@pytest.fixture
def distributed():
    return pytest.importorskip("distributed")


def test_local_workers_give_the_same_numbers(sweep, distributed):
    sweep.write(**STUDY | {"draws": 3})
    sweep.succeeds()
    expected = sweep.tables()
    assert "Solved 12 " in sweep.succeeds("--restart", "--workers", "1")
    assert sweep.tables() == expected


def test_a_worker_lost_in_the_middle_of_a_job_changes_no_number(sweep, distributed):
    study = read_study(sweep.write(**STUDY))
    sweep.succeeds()
    expected, marker = sweep.tables(), sweep.folder / "died"

    class DieInSecondJob(distributed.WorkerPlugin):
        started = 0

        def transition(self, key, start, finish, **_):
            import os

            self.started += finish == "executing"
            if self.started == 2 and not marker.exists():
                marker.touch()
                os._exit(1)

    steps = []
    with distributed.LocalCluster(n_workers=2, **LOOPBACK) as cluster, distributed.Client(cluster) as client:
        before = set(client.nthreads())
        client.register_plugin(DieInSecondJob())
        execute = choose_executor(scheduler=cluster.scheduler_address)
        run_study(study, sweep.out, execute, lambda solves: nullcontext(steps.append), restart=True)
        assert before - set(client.nthreads())
    assert marker.exists()
    assert steps == [2] * 12
    assert sweep.tables() == expected


def test_a_lost_scheduler_is_reported_and_the_run_resumes(sweep, distributed):
    study = read_study(sweep.write(**STUDY))
    impatient = pytest.importorskip("dask").config.set({"distributed.comm.timeouts.connect": "2s"})
    with impatient, distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp://", **LOOPBACK) as cluster:
        execute = choose_executor(scheduler=cluster.scheduler_address)
        with pytest.raises(ConnectionError, match="Finished work is kept"):
            run_study(study, sweep.out, execute, lambda solves: nullcontext(lambda count: cluster.close()))
    assert "from an earlier run" in sweep.succeeds()
    assert len(sweep.rows("draws")) == 24


def test_a_worker_with_another_version_refuses(sweep, jobs):
    sweep.write(draws=1)
    sweep.succeeds()
    with pytest.raises(ValueError, match=r"started with 0\.0"):
        run_job(replace(jobs[0], version="0.0"))


def test_bad_requests_for_workers_are_named(sweep, monkeypatch):
    sweep.write()
    assert "at least 1" in sweep.fails("--workers", "0")
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "dask[distributed]" in sweep.fails("--workers", "2")
    assert not sweep.out.exists()
