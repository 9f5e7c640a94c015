"""Log lines, written from their own thread so that a blocked terminal or journal cannot hold up a relay."""

import logging
import os
import queue
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_MAX_WAITING = 1000  # lines; beyond this they are dropped


class _Handler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: queue.Queue[str | None] = queue.Queue(_MAX_WAITING)

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(queue.Full):
            self.lines.put_nowait(self.format(record))

    def write_to(self, descriptor: int) -> None:
        # Not through sys.stderr: Python aborts at exit if a stuck thread holds its lock.
        while (line := self.lines.get()) is not None:
            with suppress(OSError):
                os.write(descriptor, f"{line}\n".encode(errors="replace"))


@contextmanager
def logging_to(descriptor: int, line_format: str | None = None) -> Iterator[None]:
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "  # the journal stamps lines itself
    handler = _Handler()
    handler.setFormatter(
        logging.Formatter(line_format or f"{stamp}%(levelname)-7s %(message)s", "%Y-%m-%d %H:%M:%S%z")
    )
    writer = threading.Thread(target=handler.write_to, args=(descriptor,), name="log", daemon=True)
    writer.start()
    logger = logging.getLogger("fmwatch")
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        with suppress(queue.Full):
            handler.lines.put_nowait(None)
        writer.join(timeout=1.0)
