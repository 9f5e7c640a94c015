"""A fake librtlsdr, so that pyrtlsdr's own code runs without a dongle.

    with RtlTcpServer(simulator) as server:
        fake = FakeLibrtlsdr(tmp_path)
        fake.plug(server.port)
        subprocess.Popen([...], env=os.environ | fake.env)      # or fake.install(monkeypatch)

Each fake dongle takes its samples from an RtlTcpServer. Its state is in files, so it can be changed
while another process streams.
"""

import os
import subprocess
from pathlib import Path

_STUB = """import ctypes, pathlib

def load_librtlsdr():
    return ctypes.CDLL(str(pathlib.Path(__file__).with_name("librtlsdr.so")))
"""
FAULTS = ("busy", "denied", "stall", "segfault", "hang", "refuse_tuning")


class FakeLibrtlsdr:
    """Builds the library under `folder`. No dongle is present until plug()."""

    def __init__(self, folder):
        self.folder = Path(folder) / "fake_librtlsdr"
        self.folder.mkdir()
        code = Path(__file__).with_name("librtlsdr.c")
        subprocess.run(["gcc", "-shared", "-fPIC", "-o", self.folder / "librtlsdr.so", code], check=True)
        (self.folder / "pyrtlsdrlib.py").write_text(_STUB)
        (self.folder / "calls").touch()
        self._ports = {}
        self._write_devices()

    @property
    def env(self):
        paths = filter(None, [str(self.folder), os.environ.get("PYTHONPATH")])
        return {"PYTHONPATH": os.pathsep.join(paths), "FAKE_LIBRTLSDR": str(self.folder)}

    def install(self, monkeypatch):
        """Make this process's children load the fake."""
        for name, value in self.env.items():
            monkeypatch.setenv(name, value)

    def plug(self, port, serial="00000001"):
        self._ports[serial] = port
        self._write_devices()

    def unplug(self, serial="00000001"):
        del self._ports[serial]
        self._write_devices()

    def fail(self, fault):
        """Switch on one of FAULTS until mend(). "hang" blocks every open and retune."""
        assert fault in FAULTS
        (self.folder / fault).touch()

    def mend(self):
        for fault in FAULTS:
            (self.folder / fault).unlink(missing_ok=True)

    def calls(self):
        """Every call so far, such as "set_center_freq 97770000"."""
        return (self.folder / "calls").read_text().splitlines()

    def pid(self):
        """The process that opened a dongle last."""
        return int([call for call in self.calls() if call.startswith("pid ")][-1].split()[1])

    def _write_devices(self):
        draft = self.folder / "devices.new"
        draft.write_text("".join(f"{serial} {port}\n" for serial, port in self._ports.items()))
        draft.replace(self.folder / "devices")
