"""Solves in further processes give what they give here, and nothing depends on those processes."""

import os
import subprocess
import sys
from contextlib import ExitStack
from functools import partial

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from lastlook import SolveError
from lastlook_precompute.solver import processes
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.pair import solve_desk
from lastlook_precompute.solver.processes import Processes
from lastlook_precompute.solver.threads import one_blas_thread
from tests.models import HEDGING, base_config, with_tiers
from tests.servers import wait_for


@pytest.fixture(autouse=True)
def two_cores_at_once(monkeypatch):
    monkeypatch.setattr(processes, "START_AFTER_S", 0)
    monkeypatch.setattr(processes, "usable_cores", lambda: 2)


def in_both(flag, here, job, item):
    """This process waits until the other has taken an item, so that each does one of two."""
    if os.getpid() == here:
        wait_for(flag.exists, "the other process")
    else:
        flag.write_text(str(os.getpid()))
    return os.getpid(), job(item)


def shared(tmp_path, job, items):
    with Processes(len(items)) as pool:
        return pool.map(partial(in_both, tmp_path / "flag", os.getpid(), job), items)


def die_unless_in(process_id):
    if os.getpid() != process_id:
        os._exit(1)


def refuse(name):
    raise SolveError(f"{name} did not converge")


def test_a_table_is_the_same_to_the_bit_and_no_process_is_left(tmp_path):
    config = with_tiers(base_config(inventory_limit=20, hedging=HEDGING), a=(0.5, {}), b=(0.5, {}))
    (one, first), (other, second) = shared(tmp_path, solve_desk, [DeskModel.of(config)] * 2)
    assert (one != other, first[1]) == (True, second[1])
    assert first[0].to_bytes() == second[0].to_bytes()
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "flag").read_text()), 0)


def test_the_job_of_a_process_that_dies_is_done_here(tmp_path):
    assert shared(tmp_path, die_unless_in, [os.getpid()] * 3) == [(os.getpid(), None)] * 3


def test_the_first_error_is_raised_as_it_is(tmp_path):
    with pytest.raises(SolveError, match=r"^EURUSD did not converge$"):
        shared(tmp_path, refuse, ["EURUSD", "USDJPY"])


@pytest.mark.parametrize("executable", ["/no/such/python", "/usr/bin/excel", None])
def test_where_none_can_start_all_is_done_here(monkeypatch, executable):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(sys, "executable", executable)
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(a) or start(*a, **k))
    with Processes(3) as pool:
        if executable == "/no/such/python":
            wait_for(lambda: started)
        assert pool.map(abs, [-1, -2, 3]) == [1, 2, 3]
    assert len(started) == (executable == "/no/such/python")


def test_solves_that_overlap_leave_the_callers_blas_threads_as_they_were():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"), ExitStack() as first, ExitStack() as second:
        first.enter_context(one_blas_thread())
        second.enter_context(one_blas_thread())
        first.close()
        assert threads() == {1}
        second.close()
        assert threads() == {2}
