"""One fmwatch at a time for each history file, and so for its pins, dongle and topics."""

import errno
import fcntl
import hashlib
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from fmwatch.errors import FmwatchError


class AlreadyRunningError(FmwatchError):
    def __init__(self, history: Path) -> None:
        super().__init__(f"another fmwatch is already running with the history {history}")


def digest(path: Path) -> str:
    """A short name for a file, the same by whichever way it is reached."""
    return hashlib.sha256(os.fsencode(os.path.realpath(path))).hexdigest()[:16]


def _name(history: Path) -> str:
    return f"\0fmwatch-{digest(history)}"


@contextmanager
def sole_instance(history: Path) -> Iterator[None]:
    """Holds two locks, both of which the kernel frees however the process ends.

    An abstract socket's name, which is never read from, needs no writable disk. A locked file is seen
    from another container too.
    """
    with ExitStack() as stack:
        name = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        try:
            name.bind(_name(history))
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise AlreadyRunningError(history) from None
        try:
            flags = os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW
            descriptor = os.open(f"{os.path.realpath(history)}.lock", flags, 0o644)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise AlreadyRunningError(history) from None
        except OSError:
            pass  # a bad disk must not stop the watch
        yield


def is_running(history: Path) -> bool:
    """Takes no lock, so asking cannot keep a daemon from starting."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
        return probe.connect_ex(_name(history)) == 0
