"""Status documents and a simulated clock, for testing outputs without a receiver."""

JANUARY_2026_S = 1_767_225_600  # 2026-01-01T00:00:00Z


def finding(value=8.0, verdict=None, *, id="subcarrier_sum_above_75k", reason=""):
    """A reading against a limit of 10 %; None is one that could not be made."""
    return {
        "id": id,
        "rule": "47 CFR 73.319(d)(2)",
        "verdict": verdict or ("unknown" if value is None else "fail" if value > 10 else "pass"),
        "value": value,
        "limit": 10.0,
        "margin": None if value is None else 10.0 - value,
        "uncertainty": 0.15,
        "unit": "%",
        "offset_hz": None,
        "reason": reason,
    }


def status(*findings, alarms=(), **measurements):
    findings = findings or (finding(),)
    return {
        "schema": 1,
        "verdict": findings[0]["verdict"],
        "measurements": measurements,
        "findings": list(findings),
        "alarms": list(alarms),
    }


class Clocks:
    def __init__(self, unix_s=JANUARY_2026_S):
        self.unix_s, self.monotonic_s = unix_s, 0.0

    def advance(self, seconds):
        self.unix_s += seconds
        self.monotonic_s += seconds

    @property
    def arguments(self):
        return {"wall_clock": lambda: self.unix_s, "monotonic": lambda: self.monotonic_s}
