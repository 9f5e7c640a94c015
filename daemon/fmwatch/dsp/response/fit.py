"""The time constant that explains a set of gains, beside the filters that every transmitter has."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from fmwatch.dsp.response.compare import Comparison, Gains
from fmwatch.dsp.tools import Array
from fmwatch.measurement import Reading

_FITTED_HZ = (90.0, 13_000.0)
_SIGMAS = 3
_METER_US = 0.3  # covers a digital filter's departure from the analog curve
_MOST_US = 400.0
# Besides level and time constant: a high-pass's two terms, the bend of a shelf or of a digital filter,
# and a low-pass's loss at 15 kHz and its order.
_USUAL = np.array([0.0, 0.0, 0.0, 0.0, 8.0])
_SPREAD = np.array([1.0, 3.0, 0.15, 1.0, 4.0])
_BOUNDS = ([-np.inf, -4.0, 0, 0, -0.5, 0, 3], [np.inf, _MOST_US**2, 16, 300, 1.5, 4, 20])


@dataclass(frozen=True)
class Response:
    gains: Gains
    time_constant_us: Reading
    level_db: float  # the gain that the fitted curve starts from
    departure_db: float  # from the fitted curve: the most that the readings' own errors do not explain
    misfit: float
    wander_db: float
    noise_share: float


def emphasis_db(frequency_hz: Array, time_constant_us: float) -> Array:
    return 10 * np.log10(1 + (2e-6 * np.pi * time_constant_us * frequency_hz) ** 2)


def _model_db(frequency_hz: Array, terms: Array) -> Array:
    level_db, squared_us, bass, steep_bass, bend, loss, order = terms
    low, high = (25 / frequency_hz) ** 2, (frequency_hz / 15e3) ** 2
    rise = 1 + squared_us * (2e-6 * np.pi * frequency_hz) ** 2
    bend *= squared_us**2 / (squared_us**2 + 15.0**4)  # a filter that is not there has no bend
    fall = (1 + bass * low + steep_bass * low**2) * (1 + bend * high) * (1 + loss * high**order)
    return level_db + 10 * np.log10(rise / fall)


def fit_response(comparison: Comparison) -> Response:
    gains = comparison.gains
    used = (gains.frequency_hz >= _FITTED_HZ[0]) & (gains.frequency_hz <= _FITTED_HZ[1])
    constant, level_db, departure_db = Reading(0.0, _MOST_US), 0.0, 0.0
    if np.count_nonzero(used) >= 2:
        constant, level_db, departure_db = _fit(*(each[used] for each in vars(gains).values()))
    checks = comparison.misfit, comparison.wander_db, comparison.noise_share
    return Response(gains, constant, level_db, departure_db, *checks)


def _fit(frequency_hz: Array, gain_db: Array, sigma_db: Array) -> tuple[Reading, float, float]:
    # The model is surest in the middle of the band, away from filters of unknown shape.
    edges = 1 + (frequency_hz / 8e3) ** 6 + (200 / frequency_hz) ** 2
    sigma_db = np.hypot(sigma_db, 0.004 * edges)

    def errors(terms: Array) -> Array:
        misses = (_model_db(frequency_hz, terms) - gain_db) / sigma_db
        return np.concatenate((misses, (terms[2:] - _USUAL) / _SPREAD))

    starts = (np.array([gain_db[0], guess_us**2, 0.1, 0.1, 0, 0.1, 8]) for guess_us in (3.0, 70.0))
    fits = (least_squares(errors, each, bounds=_BOUNDS, x_scale="jac", max_nfev=80) for each in starts)
    best = min(fits, key=lambda each: each.cost)
    misses = best.fun[: len(gain_db)]
    # Misses that run together, as a filter's ripple does, do not average out.
    excess = max(float(np.sum(misses**2)) / max(len(misses) - 2, 1), 1.0)
    spread = _SIGMAS * np.sqrt(np.linalg.inv(best.jac.T @ best.jac)[1, 1] * excess)
    value_us, low_us, high_us = np.sqrt(np.maximum(best.x[1] + np.array([0, -spread, spread]), 0))
    constant = Reading(float(value_us), float(max(high_us - value_us, value_us - low_us)) + _METER_US)
    return constant, float(best.x[0]), float(np.max((np.abs(misses) - _SIGMAS) * sigma_db, initial=0))
