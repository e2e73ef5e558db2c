"""Single files: written whole or not at all, under names that every system accepts."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from fem_epi.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

_LONGEST_NAME_BYTES = 100
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def safe_name(text: str) -> str:
    """`text` as one file name: it cannot leave its folder, hide itself or pass for an option."""
    name = re.sub(r"[^\w.-]+", "_", text)
    name = name.encode()[:_LONGEST_NAME_BYTES].decode(errors="ignore").strip("._-")
    if _WINDOWS_DEVICE.match(name):
        return f"_{name}"
    return name or "unnamed"


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Word the system's refusal to write `path` for the user."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write to {os.fspath(path)}: {error.strerror or error}. "
            "Choose a folder that you may write to and that has room."
        ) from error


def write_atomically(path: PathLike, data: bytes | str) -> Path:
    """Write `data` so that a reader finds the old file or the new one, never a part. Text is UTF-8."""
    path = Path(path)
    # Not tempfile, whose files only their owner may read.
    draft = path.parent / f".fem-epi-{secrets.token_hex(8)}.tmp"
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(data.encode() if isinstance(data, str) else data)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    return path
