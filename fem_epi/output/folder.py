"""A command's output folder: results appear whole, and replace only that command's earlier results."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, Self

from fem_epi._util.beside import beside
from fem_epi.errors import InputError, warn
from fem_epi.output.files import PathLike, safe_name, write_atomically, writing
from fem_epi.output.locks import sole_writer
from fem_epi.output.manifest import manifest_name, manifest_text, owned_files, partial_name
from fem_epi.output.staging import Staging

# They add rows to a file that is already in place, where two runs would mix them.
_ONE_AT_A_TIME = ("sweep", "uncertainty")


class OutputFolder:
    """Stages a command's files, and moves them into `directory` when the block ends without an error.

    `record` is the resolved case. With `keep_partial`, what a stopped run had written goes to the
    subfolder COMMAND-partial, beside any earlier whole result.
    """

    def __init__(
        self, directory: PathLike, command: str, record: Mapping[str, Any], keep_partial: bool = False
    ) -> None:
        self.directory = Path(directory)
        self.record = record
        # Once the block has ended: where each name given to path() went.
        self.files: list[Path] = []
        self._command = safe_name(command)
        self._partial = partial_name(self._command)
        self._keep_partial = keep_partial
        self._asked: list[Path] = []

    def __enter__(self) -> Self:
        with writing(self.directory), ExitStack() as held:
            self._existed = self.directory.exists()
            if self._command in _ONE_AT_A_TIME:
                held.enter_context(sole_writer(self.directory, self._command))
            # A manifest that cannot be read is refused now, not after the solve.
            self._owned(self._command, self._partial)
            self._staging = Staging(self.directory, self._command)
            held.callback(self._staging.close)
            self._held = held.pop_all()
        return self

    def path(self, name: PathLike) -> Path:
        """Where to write the result called `name`. Files put beside it are picked up too."""
        relative = Path(name)
        if relative.anchor or ".." in relative.parts or not relative.parts:
            raise InputError(f'"{name}" is not a name inside the output folder. Give a plain file name.')
        if relative not in self._asked:
            self._asked.append(relative)
        staged = self._staging.new / relative
        with writing(self.directory):
            staged.parent.mkdir(parents=True, exist_ok=True)
        return staged

    @contextmanager
    def meanwhile(self, write: Callable[[Self], None], task: str) -> Iterator[None]:
        """A spare core may `write` during the block, as in `beside`. Its files are listed first."""

        def job() -> list[Path]:
            write(self)
            return self._asked

        with beside(job, task) as asked:
            yield
            self._asked = list(dict.fromkeys([*asked(), *self._asked]))

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                with writing(self.directory):
                    self._publish_whole()
            elif self._keep_partial and self._staging.written():
                # The error that stopped the run matters more than one met while saving its remains.
                with suppress(OSError, InputError):
                    warn(f"the run stopped early. What it had written is in {self.publish_partial()}.")
        finally:
            self._held.close()
            if not self._existed:
                with suppress(OSError):
                    self.directory.rmdir()

    def _publish_whole(self) -> None:
        outgoing = self._owned(self._command, self._partial)
        obstacle = self._obstacle(Path(), outgoing)
        place = Path() if obstacle is None else self._free_subfolder(self._command, outgoing)
        self._publish(place, outgoing, complete=True)
        self._staging.clear_abandoned()
        if obstacle is not None:
            warn(
                f"{obstacle} was not written by this command, so it is left alone. "
                f"The results are in {self.directory / place}."
            )

    def publish_partial(self) -> Path:
        """Move what is staged to the subfolder for unfinished results, and return that subfolder."""
        outgoing = self._owned(self._partial)
        place = self._free_subfolder(self._partial, outgoing)
        self._publish(place, outgoing, complete=False)
        return self.directory / place

    def _publish(self, place: Path, outgoing: list[Path], complete: bool) -> None:
        written = self._staging.written()
        name = manifest_name(self._command if complete else self._partial)
        text = manifest_text(self._command, [place / file for file in written], self.record, complete)
        # The old manifest goes last and the new one comes first: not even a kill leaves a file unlisted.
        incoming = [(write_atomically(self._staging.root / name, text), self.directory / name)]
        incoming += [(self._staging.new / file, self.directory / place / file) for file in written]
        self._staging.swap(outgoing, incoming)
        self.files = [self.directory / place / file for file in self._asked if file in written]

    def _owned(self, *commands: str) -> list[Path]:
        return [file for command in commands for file in owned_files(self.directory, command)]

    def _free_subfolder(self, name: str, outgoing: list[Path]) -> Path:
        candidates = (Path(name if number == 1 else f"{name}-{number}") for number in count(1))
        return next(place for place in candidates if self._obstacle(place, outgoing) is None)

    def _obstacle(self, place: Path, outgoing: list[Path]) -> Path | None:
        """Something not ours that stands where a staged file would go, if they all went under `place`."""
        ours = set(outgoing)
        files = [place / file for file in self._staging.written()]
        for folder in {folder for file in files for folder in file.parents[:-1]}:
            path = self.directory / folder
            if path not in ours and (path.is_symlink() or path.is_file()):
                return path
        targets = (self.directory / file for file in files)
        return next((path for path in targets if path not in ours and os.path.lexists(path)), None)
