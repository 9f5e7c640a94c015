"""The search for spurs far from the carrier, and the tests that tell whose they are."""

from fmwatch.sweep.baseline import Baseline, take_baseline
from fmwatch.sweep.sweep import Sweep

__all__ = ["Baseline", "Sweep", "take_baseline"]
