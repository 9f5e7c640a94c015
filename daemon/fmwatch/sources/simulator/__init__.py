"""A simulated FM transmitter and 8-bit dongle, with faults that can be switched on while it streams."""

from fmwatch.sources.simulator.settings import (
    Dongle,
    DongleSpur,
    Echo,
    Hd,
    Neighbour,
    Rds,
    Sca,
    Spur,
    Transmitter,
)
from fmwatch.sources.simulator.source import GAINS_DB, Simulator
from fmwatch.sources.simulator.truth import Truth

__all__ = [
    "GAINS_DB", "Dongle", "DongleSpur", "Echo", "Hd", "Neighbour", "Rds", "Sca", "Simulator", "Spur",
    "Transmitter", "Truth",
]  # fmt: skip
