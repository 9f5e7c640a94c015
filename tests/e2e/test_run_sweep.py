"""The real process sweeps over rtl_tcp, whose server queues 27 s of samples."""

from pytest import approx

from fmwatch.sources.simulator import Dongle, DongleSpur, Neighbour, Spur
from support.daemon import station, wait_for


def test_a_far_copy_raises_while_a_dongle_spur_and_a_neighbour_do_not(tmp_path):
    with station(tmp_path, "rtl_tcp") as site:
        site.transmit(spurs=(Spur(20.285e6, -48, modulated=True),))
        site.simulator.dongle = Dongle(droop=True, spurs=(DongleSpur(115.2e6, -55),))
        site.simulator.neighbours = [Neighbour(3.2e6, -35)]
        with site.daemon(more="[sweep]\nranges_mhz = [[101, 102], [115, 116], [118, 119]]") as daemon:
            wait_for(site.published, "an alarm", 120)
            finding = site.wait_event("mask_beyond_600", "raised")["finding"]
            status = site.wait_status(alarms=["mask_beyond_600"])
            daemon.wait_log("Relay violation tripped")
        assert (finding["value"], finding["offset_hz"]) == (approx(-48, abs=1.5), approx(20.285e6, abs=5e3))
        assert "118.38" in finding["reason"]
        found = {
            round(e["frequency_hz"], -5): e["owner"] for e in status["measurements"]["sweep"]["emissions"]
        }
        assert found == {101.3e6: "other_station", 115.2e6: "receiver", 118.4e6: "ours"}
        assert status["receiver"]["on_carrier_pct"] < 100
        assert len(site.published()) == 1
        assert "Traceback" not in daemon.log
