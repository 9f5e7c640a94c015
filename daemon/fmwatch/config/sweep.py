"""The [sweep] section."""

from pydantic import Field, field_validator

from fmwatch.config.base import Section

TUNER_RANGE_MHZ = (24.0, 1766.0)  # the R820T's


class SweepSettings(Section):
    """The search for spurs far from the carrier. These are checked, but nothing sweeps yet."""

    enabled: bool = Field(True, description="Whether to sweep.")
    ranges_mhz: list[list[float]] = Field(
        [[87.5, 137.0]], max_length=32, description="The ranges to search, each as `[low, high]`."
    )

    @field_validator("ranges_mhz")
    @classmethod
    def _tunable(cls, ranges: list[list[float]]) -> list[list[float]]:
        low, high = TUNER_RANGE_MHZ
        for each in ranges:
            if len(each) != 2 or not low <= each[0] < each[1] <= high:
                raise ValueError(f"{each[:3]} must be [low, high], between {low:g} and {high:g} MHz")
        return ranges
