"""A probe on the GPIO header, for real fmwatch processes: the lgpio stand-in, writing to a file."""

import os
import subprocess
import sys
from itertools import groupby
from pathlib import Path

from support import fake_lgpio

_RECORDING = """
labels[0] = "pinctrl-bcm2711"
_set_in_memory = _set


def _set(handle, gpio, state):
    if gpio == {busy}:
        raise error("GPIO busy")
    _set_in_memory(handle, gpio, state)
    with open({trace!r}, "a") as trace:
        trace.write(f"{{gpio}} {{state}}\\n")
"""
BUSY_PIN = 4  # another program holds it


class Probe:
    def __init__(self, folder):
        library = folder / "probe"
        library.mkdir()
        self._trace = library / "trace"
        self._trace.touch()
        code = Path(fake_lgpio.__file__).read_text() + _RECORDING.format(
            trace=str(self._trace), busy=BUSY_PIN
        )
        (library / "lgpio.py").write_text(code)
        self.env = {"PYTHONPATH": os.pathsep.join(filter(None, [str(library), os.environ.get("PYTHONPATH")]))}

    def line(self, pin):
        """Each state in turn: "0", "1", "up", "down" or "floating"."""
        rows = (row.split() for row in self._trace.read_text().splitlines())
        return [state for state, _ in groupby(state for gpio, state in rows if gpio == str(pin))]

    def fmwatch(self, *arguments, env=None):
        command = [sys.executable, "-m", "fmwatch", *map(str, arguments)]
        env = os.environ | self.env | (env or {})
        return subprocess.run(command, env=env, capture_output=True, text=True, timeout=60)
