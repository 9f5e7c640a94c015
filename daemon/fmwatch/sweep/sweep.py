"""The one object that the service holds."""

from collections.abc import Callable

from fmwatch.config import Config
from fmwatch.iq import Block
from fmwatch.measurement import Measurement
from fmwatch.station import Receiver
from fmwatch.sweep.baseline import Baseline


class Sweep:
    """Make one, also when `[sweep] enabled` is false, and hand it to both of its users:

    sweep = Sweep(config, baseline, receiver=lambda: current_receiver_facts)
    Acquisition(source, make_meter, find_gain=..., sweep=sweep)  # starts, drives and closes it
    Pipeline(station, receiver, reviews=[sweep.review])
    """

    def __init__(self, config: Config, baseline: Baseline | None, receiver: Callable[[], Receiver]) -> None:
        self._config, self._baseline, self._receiver = config, baseline, receiver

    def review(self, measurement: Measurement, frame: Block) -> Measurement:
        """Note the carrier's state, and add what the sweep knows to an on-carrier measurement."""
        return measurement
