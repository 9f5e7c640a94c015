"""The meter: one Measurement for each frame of samples."""

from dataclasses import replace

import numpy as np

from fmwatch.dsp import front_end
from fmwatch.dsp.carrier import CarrierAverage
from fmwatch.dsp.channel import Channel, wide_channel
from fmwatch.dsp.copies import Snippet
from fmwatch.dsp.emissions import Scene, find_emissions
from fmwatch.dsp.framing import EDGE_ROWS, Geometry, geometry_for
from fmwatch.dsp.multiplex import Multiplex, read_multiplex
from fmwatch.dsp.passband import clean_channel
from fmwatch.dsp.peaks import Minute
from fmwatch.dsp.quality import Quality
from fmwatch.dsp.spectrum import USABLE, read_spectrum, relative_spectrum
from fmwatch.dsp.tools import db, steady_part
from fmwatch.dsp.transform import strongest_carrier_hz, transform
from fmwatch.iq import Block
from fmwatch.measurement import FULL_DEVIATION_HZ, Measurement, Reading
from fmwatch.station import Receiver, Station

LEAST_S = 0.015  # one segment of the baseband's spectrum, and the filters' settling
_HZ_PER_PCT = FULL_DEVIATION_HZ / 100
_LEAST_CARRIER_SHARE = 0.55  # of the channel's power; noise alone reads under 0.4
_LEAST_CNR_DB = 14.0  # below this a discriminator begins to click
_MOST_GLITCHED = 0.25  # of the frame
_FURTHEST_HZ = 60e3  # a carrier further than this from the assigned frequency is not the station's
_CLIPPED = "the receiver is clipping: lower its gain or add attenuation"


class Meter:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._frequency_hz = station.frequency_hz
        self._found_hz: float | None = None  # from the centre, where the carrier had to be searched for
        self._minute = Minute()
        self._carrier = CarrierAverage()
        self._heard = False
        self._time_s = 0.0

    def measure(self, frame: Block, receiver: Receiver) -> Measurement:
        clock = 1 + receiver.clock_error_ppm * 1e-6
        geometry = replace(geometry_for(frame.rate_hz), rate_hz=frame.rate_hz * clock)
        center_hz = frame.center_hz * clock if frame.center_hz else None
        rows = geometry.rows_in(len(frame))
        duration_s = (rows - (0 if frame.gap else 2 * EDGE_ROWS)) * geometry.hop / geometry.rate_hz
        self._time_s = frame.arrived_s if frame.arrived_s is not None else self._time_s + duration_s
        blank = Measurement(duration_s, frequency_hz=self._frequency_hz if center_hz else None)

        heard_before, self._heard = self._heard, False
        converter = front_end.inspect(frame.raw)
        if converter.constant:
            return replace(blank, unfit="every sample has the same value: the receiver gives no signal")
        expected_hz = self._expected_hz(frame, geometry, center_hz)
        if abs(expected_hz) > USABLE * geometry.rate_hz:
            return replace(
                blank, unfit="the carrier lies outside the capture: check the frequency, centre and rate"
            )
        carrier_bin = round(expected_hz / geometry.bin_hz)
        middle_hz = carrier_bin * geometry.bin_hz
        capture = transform(frame.raw, geometry, carrier_bin, converter.dc)
        wide = wide_channel(capture)
        readings = read_spectrum(capture, wide.good_rows)
        rough = relative_spectrum(readings, capture, middle_hz, wide.moments[0], dongle=receiver.dongle)
        channel, quality = clean_channel(wide, rough)
        center, center_error = steady_part(channel.deviation_pct)
        offset_hz = center.real * _HZ_PER_PCT

        blank = replace(blank, level_dbfs=db(channel.moments[0]))
        heard = min(wide.carrier_share + 0.3, channel.carrier_share) >= _LEAST_CARRIER_SHARE
        if not heard or abs(offset_hz) > _FURTHEST_HZ or _is_dc_spike(channel, middle_hz + offset_hz):
            if converter.clipped:
                return replace(blank, unfit=_CLIPPED)
            core = rough.power[rough.bins(-_FURTHEST_HZ, _FURTHEST_HZ)]
            if not heard and core.mean() > 10 * rough.floor and np.sort(core)[:-5].sum() > 0.5 * core.sum():
                return replace(blank, unfit="there is a signal, but interference or multipath has wrecked it")
            return replace(blank, carrier=False)
        self._heard = True
        self._found_hz = carrier_hz = middle_hz + offset_hz
        rows_hz = channel.row_means_pct[EDGE_ROWS:-EDGE_ROWS].astype(float) * _HZ_PER_PCT + middle_hz
        mean_hz = self._carrier.add(rows_hz, geometry.hop / geometry.rate_hz, frame.gap or not heard_before)
        # Where the last half second and the longer mean disagree, the carrier is on the move.
        offset_error_hz = center_error * _HZ_PER_PCT + abs(mean_hz - carrier_hz) + 0.5

        multiplex = read_multiplex(
            channel,
            channel.good_rows & wide.good_rows,
            quality,
            Reading(center.real, center_error),
            receiver.rds_crest_factor,
        )
        power = channel.moments[0] * channel.carrier_share
        if not np.array_equal(multiplex.good_rows, wide.good_rows):
            readings = read_spectrum(capture, multiplex.good_rows)
        spectrum = relative_spectrum(
            readings, capture, carrier_hz, power, dongle=receiver.dongle, ripple=quality.ripple
        )
        snippet = Snippet(frame.raw, channel, multiplex.good_rows, spectrum, center.real)
        scene = Scene(center_hz, wide.moments[1], quality.multipath)
        cnr_db = _carrier_to_noise_db(quality, multiplex)
        frequency_hz, nominal_hz = self._nominal(center_hz, carrier_hz)
        pilot = multiplex.pilot
        measurement = replace(
            blank,
            level_dbfs=db(power),
            carrier=True,
            unfit=_unfit(frame, converter, multiplex, cnr_db),
            flaws=_flaws(quality, multiplex),
            frequency_hz=frequency_hz,
            carrier_offset_hz=Reading(mean_hz - nominal_hz, offset_error_hz),
            carrier_to_noise_db=cnr_db,
            mode=multiplex.mode,
            audio_pct=multiplex.audio_pct,
            pilot_pct=pilot.level_pct if pilot else None,
            pilot_hz=pilot.frequency_hz if pilot else None,
            residual_38k_pct=multiplex.residual_38k_pct,
            subcarriers=multiplex.subcarriers.found,
            subcarrier_floor_pct=multiplex.subcarriers.floor_pct,
            baseband_hz=multiplex.top_hz,
            emissions=find_emissions(spectrum, snippet, scene),
            rf_spectrum=spectrum.published(),
            mpx_spectrum=multiplex.spectrum,
        )
        if multiplex.true_rate_hz:  # every figure is scaled wrongly
            return replace(blank, carrier=True, unfit=measurement.unfit)
        # Peaks from unfit samples must not be held against the station for the next minute.
        minute = Minute() if measurement.unfit else self._minute
        minute.add(self._time_s, multiplex.peaks, measurement.subcarrier_sum_pct() or Reading(0, 0))
        return replace(
            measurement, peak_modulation=minute.peak_modulation(), mpx_power_dbr=minute.mpx_power_dbr()
        )

    def _expected_hz(self, frame: Block, geometry: Geometry, center_hz: float | None) -> float:
        if center_hz and self._frequency_hz:
            return self._frequency_hz - center_hz
        return strongest_carrier_hz(frame.raw, geometry) if self._found_hz is None else self._found_hz

    def _nominal(self, center_hz: float | None, carrier_hz: float) -> tuple[float | None, float]:
        """The channel's frequency if it can be known, and its place in the capture."""
        if not center_hz:  # people tune on the station, or a round step away
            return None, round(carrier_hz / 50e3) * 50e3
        frequency_hz = self._frequency_hz or round(center_hz + carrier_hz, -5)
        return frequency_hz, frequency_hz - center_hz


def _is_dc_spike(channel: Channel, carrier_hz: float) -> bool:
    """A weak line that stands still at the tuning is the receiver's own."""
    if abs(carrier_hz) > 20 or channel.moments[0] > 10 ** (-30 / 10):
        return False
    turns = channel.samples[:: channel.geometry.channel_hop // 9]
    return bool(np.abs(turns.mean()) ** 2 > 0.97 * channel.moments[0] * channel.carrier_share)


def _carrier_to_noise_db(quality: Quality, multiplex: Multiplex) -> float:
    """In 200 kHz, from the envelope's noise, which is half of all the noise within +-100 kHz."""
    bin_hz = float(multiplex.spectrum.frequency_hz[1] - multiplex.spectrum.frequency_hz[0]) / 2
    per_bin = float(quality.noise[1]) / (bin_hz / _HZ_PER_PCT) ** 2
    return min(-db(per_bin * 100e3 / bin_hz), 120.0)


def _unfit(frame: Block, converter: front_end.FrontEnd, multiplex: Multiplex, cnr_db: float) -> str | None:
    if multiplex.true_rate_hz:
        return (
            f"the sample rate is wrong: the pilot shows about {multiplex.true_rate_hz:.0f} S/s, "
            f"not {frame.rate_hz:.0f}"
        )
    if converter.clipped:
        return _CLIPPED
    if cnr_db < _LEAST_CNR_DB:
        return f"too noisy: the carrier is only {cnr_db:.0f} dB over the noise; raise the gain or the signal"
    if 1 - multiplex.good_rows.mean() > _MOST_GLITCHED:
        return "too many glitches or dropped samples: check the USB link, the power supply and the CPU load"
    return None


def _flaws(quality: Quality, multiplex: Multiplex) -> tuple[str, ...]:
    flaws = []
    if not multiplex.good_rows[EDGE_ROWS:-EDGE_ROWS].all():
        flaws.append("glitches or dropped samples were left out")
    if quality.multipath:
        flaws.append("multipath or interference ripples the carrier")
    return tuple(flaws)
