"""Results to standard output; progress, warnings and errors to standard error."""

import io
import json
import math
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from fem_epi._util import progress
from fem_epi._util.text import printable
from fem_epi.cli.muting import muting_libraries
from fem_epi.errors import FemEpiError, FemEpiWarning, InputError

# Work that is over sooner than this shows no progress.
_QUIET_SECONDS = 1.5
# Where standard error is a log and not a terminal, a line is written this often.
_LOG_SECONDS = 10
# Further SIGTERMs are ignored for this long. `timeout` sends two, and the second would cut saving short.
_SAVING_SECONDS = 10


class _Progress:
    def __init__(self) -> None:
        self._bar: Any = None
        self._next = time.monotonic() + (_QUIET_SECONDS if sys.stderr.isatty() else _LOG_SECONDS)

    def __call__(self, task: str, fraction: float | None) -> None:
        if time.monotonic() < self._next:
            return
        if not sys.stderr.isatty():
            click.echo(task if fraction is None else f"{task}: {fraction:.0%}", err=True)
            self._next = time.monotonic() + _LOG_SECONDS
            return
        if self._bar is None:
            from tqdm import tqdm

            # Its watchdog is a thread, and would rule out a fork.
            tqdm.monitor_interval = 0
            self._bar = tqdm(total=1, leave=False)
        self._bar.bar_format = (
            "{desc} " + ("" if fraction is None else "{percentage:3.0f}%|{bar}| ") + "{elapsed}"
        )
        self._bar.desc, self._bar.n = task, fraction or 0
        self._bar.refresh()
        self._next = time.monotonic() + 0.1

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


@contextmanager
def _sigterm_as_ctrl_c() -> Iterator[None]:
    """So that a job that its scheduler ends stops its child processes, and saves what it has."""
    last = -math.inf

    def interrupt(*_: object) -> None:
        nonlocal last
        if time.monotonic() > last + _SAVING_SECONDS:
            last = time.monotonic()
            raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def reporting(case: str = "") -> Iterator[None]:
    """Show progress and each warning once, and turn an error into one line and an exit status."""
    bar, said = _Progress(), set()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Redirected on Windows, it has a code page with no β, and a finished result must not be lost to that.
        sys.stdout.reconfigure(errors="backslashreplace")

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            bar.close()
            click.echo(printable(f"warning: {message}"), err=True)

    def fail(message: str, status: int) -> SystemExit:
        bar.close()
        click.echo(
            printable(f"error: {message}" if message.startswith(case) else f"error: {case}: {message}"),
            err=True,
        )
        return SystemExit(status)

    with warnings.catch_warnings(), progress.listening(bar), _sigterm_as_ctrl_c(), muting_libraries():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", FemEpiWarning)
        warnings.showwarning = show_warning
        try:
            yield
        except FemEpiError as error:
            raise fail(str(error), 2 if isinstance(error, InputError) else 1) from None
        except MemoryError:
            raise fail("there is not enough memory. Use a larger domain.size.", 1) from None
        except KeyboardInterrupt:
            raise fail("interrupted.", 130) from None
        bar.close()


def show(result: Any, as_json: bool, files: Sequence[Path] = ()) -> None:
    if as_json:
        show_json(result.to_dict() | ({"files": [str(file) for file in files]} if files else {}))
        return
    click.echo(repr(result))
    if files:
        click.echo()
    for file in files:
        click.echo(f"wrote {file}" + ("  (open in ParaView)" if file.suffix == ".pvd" else ""))


def show_json(content: dict[str, Any]) -> None:
    click.echo(json.dumps(_finite(content), indent=2))


def _finite(value: Any) -> Any:
    """JSON has no nan or infinity."""
    if isinstance(value, dict):
        return {key: _finite(part) for key, part in value.items()}
    if isinstance(value, list):
        return [_finite(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
