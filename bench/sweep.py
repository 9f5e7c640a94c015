"""One default pass of the real daemon, in real time: python bench/sweep.py [rtl_tcp] [rtlsdr]

The station has a -48 dBc copy at 118.385 MHz, and the dongle has a spur and hears a neighbour.
`rtlsdr` is pyrtlsdr over the tests' fake library. Needs Mosquitto and gcc, as the tests do.
"""

import sys
import tempfile
import time
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from fmwatch.sources.simulator import Dongle, DongleSpur, Neighbour, Spur
from support.daemon import station, wait_for


def one_pass(receiver):
    with tempfile.TemporaryDirectory() as folder, station(Path(folder), receiver) as site:
        site.transmit(spurs=(Spur(20.285e6, -48, modulated=True),))
        site.simulator.dongle = Dongle(droop=True, spurs=(DongleSpur(126.33e6, -50),))
        site.simulator.neighbours = [Neighbour(3.2e6, -35)]

        def sweep():
            time.sleep(1)
            return next((s["measurements"]["sweep"] for s in site.seen.documents(topic)[-1:]), None) or {}

        topic = "fmwatch/kgtb/status"
        with redirect_stdout(StringIO()), site.daemon() as daemon:
            wait_for(lambda: sweep().get("passes"), "a whole pass", 600)
            memory = Path(f"/proc/{daemon.process.pid}/status").read_text()
        statuses = site.statuses()
        shares = [each["receiver"] for each in statuses if each["receiver"]["on_carrier_pct"]]
        last = next(each for each in reversed(statuses) if each["measurements"]["sweep"])
        print(
            f"{receiver}: pass {last['measurements']['sweep']['pass_s']:.0f} s, "
            f"on the carrier at least {min(each['on_carrier_pct'] for each in shares)} %, "
            f"measured {last['receiver']['measured_pct']} %, "
            f"longest gap {max(each['longest_gap_s'] for each in shares)} s, "
            f"main process at most {int(memory.split('VmHWM:')[1].split()[0]) / 1024:.0f} MB"
        )
        print(" ", last["alarms"], *(f["reason"] for f in last["findings"] if f["id"] == "mask_beyond_600"))


if __name__ == "__main__":
    for name in sys.argv[1:] or ("rtl_tcp", "rtlsdr"):
        one_pass(name)
