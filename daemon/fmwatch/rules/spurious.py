"""47 CFR 73.317(d): emissions beyond 600 kHz."""

from dataclasses import replace

from fmwatch.findings import Finding
from fmwatch.measurement import Measurement, Reading, RfSpectrum
from fmwatch.rules.limits import worst
from fmwatch.rules.mask import MASK_BEYOND_600, WIDE_EMISSION_DB, Zone, emissions_in, zones
from fmwatch.station import Station

RULES = (MASK_BEYOND_600,)


def judge(measurement: Measurement, station: Station) -> list[Finding]:
    if measurement.rf_spectrum is None:
        return [MASK_BEYOND_600.unknown("the spectrum was not measured")]
    return [_beyond_600(zones(station)[2], measurement.rf_spectrum, measurement)]


def _beyond_600(zone: Zone, spectrum: RfSpectrum, measurement: Measurement) -> Finding:
    low_hz, high_hz = spectrum.span_hz
    ranges = [each for each in ((low_hz, -zone.inner_hz), (zone.inner_hz, high_hz)) if each[0] < each[1]]
    floor_dbc = spectrum.floor_dbc + WIDE_EMISSION_DB
    covered = " and ".join(f"{low / 1e3:+.0f} to {high / 1e3:+.0f} kHz" for low, high in ranges)
    if not ranges:
        searched = zone.rule.unknown(
            "the capture is too narrow: it shows nothing beyond 600 kHz", zone.limit_dbc
        )
    elif floor_dbc > zone.limit_dbc - 1:
        searched = zone.rule.unknown(
            f"the limit is under the receiver's floor: {covered} verified only down to {floor_dbc:.0f} dBc",
            zone.limit_dbc,
        )
    else:
        reason = f"verified {covered} down to {floor_dbc:.0f} dBc, and no further out"
        searched = zone.rule.at_most(Reading(floor_dbc, 1.0), zone.limit_dbc, reason)
    finding = worst(searched, *emissions_in(zone, measurement))
    return finding if finding is searched else replace(finding, reason=f"{finding.reason}; {searched.reason}")
