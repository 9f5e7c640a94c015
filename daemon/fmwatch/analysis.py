"""Judges a whole recording."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from fmwatch import rules
from fmwatch.dsp.meter import LEAST_S
from fmwatch.dsp.summary import Summary
from fmwatch.errors import RecordingError
from fmwatch.findings import Finding, Verdict
from fmwatch.iq import Block
from fmwatch.pipeline import Pipeline
from fmwatch.result import Result
from fmwatch.rules.limits import worst
from fmwatch.station import Receiver, Station

# Read with peak hold, so the worst moment counts. Any other fault must last two frames in a row.
_PEAK_HELD = ("mask_120_240", "mask_240_600", "total_modulation")


def analyze_blocks(blocks: Iterable[Block], station: Station, receiver: Receiver) -> Result:
    """The station's usual state, but a rule that it breaks for part of the time fails."""
    summary, time_s = Summary(), 0.0
    episodes: dict[str, Finding] = {}
    failing: dict[str, Finding] = {}
    for result in _results(blocks, Pipeline(station, receiver, recording=True)):
        summary.add(result.measurement)
        for finding in result.findings:
            if episode := _episode(finding, failing.get(finding.id), time_s):
                episodes[finding.id] = worst(episodes.get(finding.id, episode), episode)
        failing = {finding.id: finding for finding in result.findings if finding.verdict is Verdict.FAIL}
        time_s += result.measurement.duration_s
    if not time_s:
        raise RecordingError(
            f"the recording is too short: nothing can be measured in under {LEAST_S * 1e3:.0f} ms"
        )

    measurement = summary.measurement()
    findings = {finding.id: finding for finding in rules.judge(measurement, station, receiver)}
    for name, episode in episodes.items():
        usual = findings.get(name)
        if usual is None or usual.verdict is not Verdict.FAIL:
            findings[name] = worst(usual or episode, episode)
        elif name in _PEAK_HELD:
            findings[name] = worst(usual, episode)
    return Result(measurement, tuple(findings.values()))


def _episode(finding: Finding, failed_before: Finding | None, time_s: float) -> Finding | None:
    """What one frame's finding shows that must not be averaged away."""
    fails = finding.verdict is Verdict.FAIL
    if finding.id not in _PEAK_HELD:
        if not (fails and failed_before):
            return None
        finding = max(finding, failed_before, key=lambda each: each.margin or 0)
    if fails:
        return replace(finding, reason=f"{finding.reason} (at {time_s:.1f} s)")
    return finding if finding.margin is not None else None


def _results(blocks: Iterable[Block], pipeline: Pipeline) -> Iterator[Result]:
    for block in blocks:
        yield from pipeline.feed(block)
    yield from pipeline.finish()
