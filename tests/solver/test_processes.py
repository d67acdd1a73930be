"""Solves in further processes give what they give here, and leave no process behind."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import joblib
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from lastlook import SolveError, solve
from lastlook.config.file import EXAMPLE_PORTFOLIO, load_any
from lastlook_precompute.solver import portfolio
from lastlook_precompute.solver.processes import in_processes
from lastlook_precompute.solver.threads import one_blas_thread
from tests.models import small_portfolio
from tests.servers import wait_for

needs_two_cores = pytest.mark.skipif(joblib.cpu_count() < 2, reason="needs two cores")

# A script with no main guard. Each worker prints its id, and then stays busy.
BUSY = """
import os, time
from lastlook_precompute.solver.processes import in_processes
try:
    in_processes(lambda _: os.write(1, b"%d\\n" % os.getpid()) and time.sleep(60), [1, 2], 2)
except KeyboardInterrupt:
    pass
"""


HASTY_COMMAND = """
from lastlook import cli
from lastlook.text import progress
progress._SECONDS_BETWEEN_LINES = 0.1
cli.main()
"""


def started(*arguments):
    return subprocess.Popen(
        [sys.executable, *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"PATH": ""},  # as in a slim image, which has no pgrep
        start_new_session=True,
        # A shell starts background jobs with Ctrl-C ignored, and children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def is_running(process_id):
    try:
        return Path(f"/proc/{process_id}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@needs_two_cores
def test_a_portfolio_is_the_same_to_the_bit_and_an_error_comes_back_as_it_is(monkeypatch):
    def refuse(name):
        raise SolveError(f"{name} did not converge")

    here = small_portfolio()
    monkeypatch.setattr(portfolio, "_WORK_OF_STARTING", 0)
    assert solve(here.config).to_bytes() == here.to_bytes()
    assert os.getpid() not in in_processes(lambda _: os.getpid(), [1, 2], 2)
    with pytest.raises(SolveError, match=r"^EURUSD did not converge$"):
        in_processes(refuse, ["EURUSD"] * 2, 2)


def test_only_a_long_solve_starts_processes():
    config = load_any(EXAMPLE_PORTFOLIO)
    wide = [pair.replace(volatility_range_bp=(20, 200)) for pair in config.pairs]
    for pairs, is_long in ((config.pairs, False), (wide[:1], False), (wide, True)):
        assert (portfolio._processes(config.model_copy(update={"pairs": pairs})) > 1) == is_long


@needs_two_cores
def test_a_process_that_dies_gives_a_clear_error():
    with pytest.raises(SolveError, match="lack of memory"):
        in_processes(os._exit, [1, 1], 2)


@needs_two_cores
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM], ids=lambda sent: sent.name)
def test_a_signal_stops_every_process(sent, tmp_path):
    (script := tmp_path / "script.py").write_text(BUSY)
    with started(script) as process:
        workers = [int(process.stdout.readline()) for _ in range(2)]
        assert all(map(is_running, workers))
        # A terminal sends Ctrl-C to the whole group, and `kill` signals the parent alone.
        (os.killpg if sent == signal.SIGINT else os.kill)(process.pid, sent)
        _, errors = process.communicate(timeout=30)
    assert "Traceback" not in errors
    wait_for(lambda: not any(map(is_running, workers)), "the workers to end")


@pytest.mark.parametrize("is_portfolio", [False, True])
def test_a_long_solve_shows_its_progress_and_ends_cleanly_at_ctrl_c(is_portfolio, tmp_path):
    shutil.copytree(EXAMPLE_PORTFOLIO.parent, tmp_path, dirs_exist_ok=True)
    for pair in tmp_path.glob("???USD.toml"):
        pair.write_text(
            f"volatility_range_bp = [5, 500]\nmax_reject_rate = 0.01\n{pair.read_text()}"
        )
    config = tmp_path / (EXAMPLE_PORTFOLIO.name if is_portfolio else "AUDUSD.toml")
    with started("-c", HASTY_COMMAND, "solve", config, "--out", tmp_path / "out") as process:
        step = next(line for line in process.stderr if line.startswith(f"Solving {config.stem}: "))
        os.killpg(process.pid, signal.SIGINT)
        _, errors = process.communicate(timeout=30)  # this waits for any worker too
    assert re.search(r"\d of 3 pairs solved|USD at volatility \d", step)
    assert [line for line in errors.split("\n") if line and "Solving" not in line] == ["Aborted!"]
    assert process.returncode == 1
    assert not (tmp_path / "out").exists()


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
