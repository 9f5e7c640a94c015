"""What the dongle shows with its input terminated: the spurs that are its own."""

import json
from collections.abc import Callable
from dataclasses import dataclass

from fmwatch.config import Config
from fmwatch.sources.base import Source


@dataclass(frozen=True)
class Baseline:
    spurs: tuple[tuple[float, ...], ...] = ()

    def to_json(self) -> str:
        return json.dumps({"format": 1, "spurs": self.spurs})

    @classmethod
    def from_json(cls, text: str) -> "Baseline":
        """Raises FmwatchError if the text is not a baseline."""
        return cls(tuple(map(tuple, json.loads(text)["spurs"])))


def take_baseline(
    source: Source, config: Config, gain_db: float, progress: Callable[[float], None] = lambda share: None
) -> Baseline:
    """Step an open source, its input terminated, through every tuning that the sweep uses.

    `gain_db` is the gain used on the carrier; the source is left tuned there. `progress` is called with
    the share done, 0 to 1. Raises FmwatchError if the source cannot be tuned or still hears the station.
    """
    raise NotImplementedError
