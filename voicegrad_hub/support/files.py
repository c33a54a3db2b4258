"""Files, and writing that an interruption cannot leave half done."""

import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, cast

from .errors import VoiceGradError


def path_of(file: IO[bytes]) -> Path | None:
    """Where an open file is on the disk, if it is anywhere."""
    with suppress(OSError, TypeError, AttributeError):
        if os.path.samestat(os.fstat(file.fileno()), (path := Path(file.name).resolve()).stat()):
            return path
    return None


def same_file(one: Path, other: Path) -> bool:
    """Whether two names lead to one file, by links, or by folders that are yet to be made."""
    with suppress(OSError):
        return one.resolve().samefile(other)
    return False


@contextmanager
def replacing(path: Path, durable: bool = False) -> Iterator[Path]:
    """Yield a hidden name beside `path`, and move it over `path` if the block succeeds.

    `durable` waits for the disk first, so that the file also survives a power cut.
    """
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        yield partial
        if durable:
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_durably(path: Path, content: bytes) -> None:
    """Write a new file and wait for the disk, since some say that they are full only then."""
    with path.open("xb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def sync_folder(folder: Path) -> None:
    """Wait until the folder's names are on the disk, where the system allows it."""
    with ExitStack() as stack, suppress(OSError):
        stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
        os.fsync(descriptor)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Wait for other threads and processes that hold this lock. Windows and some network drives have none."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                stack.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)  # a forked child may still have it open
        yield


def writable(file: Any) -> IO[bytes]:
    """`file`, if bytes can be written to it."""
    try:
        file.write(b"")
    except (AttributeError, TypeError, ValueError) as error:
        raise VoiceGradError(
            f"Cannot write to {file!r}: give a path, or a binary file that is open for writing."
        ) from error
    return cast(IO[bytes], file)
