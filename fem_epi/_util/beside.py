"""Does a job on a spare core while the caller goes on. Threads would wait for Python's lock, so it forks."""

import ctypes
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

from fem_epi._util import progress
from fem_epi._util.parallel import thread_count
from fem_epi.errors import holding_warnings, warn

Value = TypeVar("Value")

_PR_SET_PDEATHSIG = 1
# For a job that is stopped to remove its temporary files.
_TIDYING_SECONDS = 2

_may_fork: ContextVar[bool] = ContextVar("may_fork", default=False)


@contextmanager
def owning_the_process() -> Iterator[None]:
    """Allows forks. They can hang a program with a window, a socket or a lock, so a library must not."""
    token = _may_fork.set(True)
    try:
        yield
    finally:
        _may_fork.reset(token)


@contextmanager
def beside(job: Callable[[], Value], task: str) -> Iterator[Callable[[], Value]]:
    """Gives a function that waits for the job's value, which must pickle. No other change to memory is kept.

    Without a spare core, the job is done at once. If its process fails, the caller does it again, and so
    meets the error itself.
    """
    if not (started := _start(job)):
        value = job()
        yield lambda: value
        return
    child, answers = started
    try:
        yield partial(_wait, answers, job, task)
    finally:
        child.terminate()
        child.join(_TIDYING_SECONDS)
        child.kill()
        child.join()
        answers.close()


def _start(job: Callable[[], object]) -> tuple[Any, Any] | None:
    """The process, and the pipe from it."""
    if not _may_fork.get() or sys.platform != "linux" or thread_count() < 2 or threading.active_count() > 1:
        return None
    from multiprocessing import get_context

    context = get_context("fork")
    with suppress(OSError), warnings.catch_warnings():
        # Python counts the idle threads of BLAS, which survives a fork.
        warnings.simplefilter("ignore", DeprecationWarning)
        answers, reply = context.Pipe(duplex=False)
        with reply:
            child = context.Process(target=_serve, args=(job, reply))
            child.start()
        return child, answers
    return None


def _serve(job: Callable[[], object], reply: Any) -> None:
    with suppress(BaseException), progress.listening(None), holding_warnings() as said:
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        reply.send((job(), said))


def _wait(answers: Any, job: Callable[[], Value], task: str) -> Value:
    while not answers.poll(0.2):
        progress.report(task)
    try:
        value, said = answers.recv()
    except (EOFError, OSError):
        return job()
    for message in said:
        warn(message)
    return value
