"""`run` hands some of its work to a second process."""

import json
import os
import signal
import subprocess
import sys
import threading
import time

import psutil
import pytest

from fem_epi._util import beside as module
from fem_epi._util.beside import beside, owning_the_process
from fem_epi.errors import FemEpiWarning, SolverError, warn

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it forks only on Linux")


@pytest.fixture
def spare_core(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr(threading, "active_count", lambda: 1)
    with owning_the_process():
        yield


def value_of(job):
    with beside(job, "waiting") as value:
        return value()


def test_a_library_call_never_forks():
    assert value_of(os.getpid) == os.getpid()


def test_nor_does_a_process_with_other_threads_or_one_core(spare_core, monkeypatch):
    assert value_of(os.getpid) != os.getpid()
    for target, name, count in ((threading, "active_count", 2), (module, "thread_count", 1)):
        with monkeypatch.context() as patch:
            patch.setattr(target, name, lambda count=count: count)
            assert value_of(os.getpid) == os.getpid()


def test_its_warnings_and_errors_reach_the_caller(spare_core):
    def fail():
        raise SolverError("no answer")

    with pytest.warns(FemEpiWarning, match="take care"):
        value_of(lambda: warn("take care"))
    with pytest.raises(SolverError, match="no answer"):
        value_of(fail)


def test_the_job_of_a_killed_process_is_done_again(spare_core):
    caller = os.getpid()
    assert (
        value_of(lambda: "done" if os.getpid() == caller else os.kill(os.getpid(), signal.SIGKILL)) == "done"
    )


def test_an_error_in_the_caller_stops_the_job(spare_core):
    before = set(psutil.Process().children())
    with pytest.raises(ZeroDivisionError), beside(lambda: time.sleep(600), "waiting"):
        (child,) = set(psutil.Process().children()) - before
        _ = 1 / 0
    assert not child.is_running()


def run(cores, *arguments, **options):
    command = [sys.executable, "-m", "fem_epi", "run", *arguments]
    return psutil.Popen(command, env=os.environ | {"OMP_NUM_THREADS": cores}, text=True, **options)


def test_a_run_gives_the_same_on_one_core_as_on_two(lake, tmp_path):
    lake.write_text(lake.read_text() + "[initial]\nS = 1\nI = 0.1\n")
    found = []
    for cores in "12":
        said = run(cores, "lake.toml", "--json", stdout=subprocess.PIPE).communicate()[0]
        frames = {one: one.read_bytes() for one in tmp_path.rglob("*.vtu")}
        found.append((json.loads(said), set(tmp_path.rglob("*")), frames))
    assert found[0] == found[1]
    assert found[0][0]["files"][-1].endswith("endemic.png")


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_the_second_process_ends_with_the_first(ending, tmp_path):
    with run("2", "poyang", stderr=subprocess.PIPE) as process:
        while process.poll() is None and not list(tmp_path.rglob("*.vtu")):
            time.sleep(0.02)
        (child,) = process.children()
        process.send_signal(ending)
        assert "Traceback" not in process.communicate()[1]
    for left in psutil.wait_procs([child], timeout=0.5)[1]:
        assert left.status() == psutil.STATUS_ZOMBIE
    assert not list(tmp_path.rglob("*.gif"))
    assert ending == signal.SIGKILL or not (tmp_path / "poyang-results").exists()
