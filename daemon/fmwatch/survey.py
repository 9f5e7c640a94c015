"""What the sweep has seen far from the carrier."""

from dataclasses import dataclass
from typing import Any

from fmwatch.measurement import Emission


@dataclass(frozen=True)
class Survey:
    carrier_hz: float
    emissions: tuple[Emission, ...]

    def document(self) -> dict[str, Any]:
        return {"emissions": [each.document(self.carrier_hz) for each in self.emissions]}
