"""fmwatch calibrate"""

import json
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fmwatch.calibration.ageing import DAY_S, SAME_GAIN_DB, Standing, assess
from fmwatch.calibration.store import KINDS, Calibration, CalibrationError, Store
from fmwatch.config import Config, load_config
from fmwatch.errors import FmwatchError
from fmwatch.service.gain import FIRST_GUESS_DB, gain_key
from fmwatch.units import parse_frequency_hz

if TYPE_CHECKING:
    from fmwatch.calibration.procedures import Bench

_TO_DO = {
    "gain": "`fmwatch calibrate gain`, with the transmitter at its usual power",
    "baseline": "`fmwatch calibrate baseline`, to learn the dongle's own spurs",
    "power": "`fmwatch calibrate power --watts W`, to have the power judged",
    "clock": "`fmwatch calibrate clock --frequency F --tolerance-hz HZ`, unless this machine has NTP",
}


class _Number(click.FloatRange):
    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        return self.fail("it must be a number.", param, ctx) if math.isnan(number) else number


def _shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """They may stand before the subcommand or after it."""

    def keep(ctx: click.Context, param: click.Parameter, value: object) -> None:
        if value:
            ctx.meta[f"calibrate.{param.name}"] = value

    kept: dict[str, Any] = {"callback": keep, "expose_value": False}
    config = click.option(
        "--config", type=click.Path(path_type=Path), metavar="FILE", help="The settings.", **kept
    )
    return config(click.option("--yes", "-y", is_flag=True, help="Ask nothing.", **kept)(command))


@click.group(invoke_without_command=True)
@_shared_options
@click.option("--all", "everything", is_flag=True, help="List every calibration ever taken.")
@click.option("--json", "as_json", is_flag=True, help="Print the list as JSON.")
def calibrate(everything: bool, as_json: bool) -> None:
    """Calibrate the receiver; with no subcommand, show what is calibrated and what to do next.

    Stop the daemon first for any subcommand, since only one program can hold the dongle.
    """
    if click.get_current_context().invoked_subcommand:
        return
    config = _config()
    standings = _standings(config)
    if everything:
        _list_all(Store.of(config), as_json)
    elif as_json:
        click.echo(
            json.dumps({kind: standings[kind].document() if kind in standings else None for kind in KINDS})
        )
    else:
        _show(config, standings)


@calibrate.command()
@_shared_options
def gain() -> None:
    """Find the gain that puts the carrier near -12 dBFS."""
    config = _writable_config()
    found = _take(config, FIRST_GUESS_DB, lambda bench: bench.gain())
    fixed_db = config.receiver.gain_db
    tied = (standing := _standings(config).get("power")) and standing.applies
    if tied and fixed_db is None and abs(tied.gain_db - found.gain_db) > SAME_GAIN_DB:
        _confirm(f"A gain of {found.gain_db:g} dB voids the power calibration. Store it?")
    _store(config, found)
    if fixed_db is not None:
        click.echo(f"The settings fix the gain at {fixed_db:g} dB. Remove receiver.gain_db to use this one.")


@calibrate.command()
@_shared_options
def baseline() -> None:
    """Record the dongle's own spurs, with a 50 ohm terminator on its input."""
    config = _writable_config()
    if (gain_db := _held_gain_db(config)) is None:
        raise CalibrationError(f"the gain is not known yet: first run {_TO_DO['gain']}")
    if not _yes():
        _take(config, gain_db, lambda bench: None)  # a busy dongle is better found before any cable is moved
    _confirm("Put a 50 ohm terminator on the dongle's input, in place of the sample. Is it on?")
    stored = [standing.applies for standing in _standings(config).values() if standing.applies]
    levels_dbfs = [each.level_dbfs + gain_db - each.gain_db for each in stored if each.level_dbfs is not None]
    with click.progressbar(length=100, file=sys.stderr, hidden=not sys.stderr.isatty()) as bar:

        def progress(share: float) -> None:
            bar.update(int(100 * share) - bar.pos)

        taken = _take(config, gain_db, lambda bench: bench.baseline(min(levels_dbfs, default=None), progress))
    _pin_gain(config, taken)
    _store(config, taken)
    click.echo("Now connect the sample again.")


@calibrate.command()
@_shared_options
@click.option("--watts", required=True, type=_Number(0.001, 1e6), help="The transmitter's output now.")
@click.option(
    "--uncertainty-pct",
    "--uncertainty",
    "meter_pct",
    default=5.0,
    show_default=True,
    type=_Number(0, 50),
    help="The wattmeter's, in % of its reading.",
)
def power(watts: float, meter_pct: float) -> None:
    """Tie the carrier's level to a wattmeter's reading."""
    config = _writable_config()
    authorized = config.station.power_watts
    if not 0.1 <= watts / authorized <= 2:  # kilowatts, or ERP, would set off the alarm
        _confirm(
            f"{watts:g} W is far from the authorized {authorized:g} W. Is that the transmitter's output?"
        )
    taken = _on_carrier(config, lambda bench: bench.power(watts, meter_pct))
    _pin_gain(config, taken)
    _store(config, taken)
    if reading := _standings(config)["power"].reading:
        share = reading.uncertainty / reading.value
        high = f"above {105 / (1 - share):.0f} %" if share < 1 else "never on the high side"
        limits = high if authorized <= 10 else f"below {90 / (1 + share):.0f} % and {high}"
        click.echo(f"With the dongle's drift that is ±{100 * share:.0f} %, so `power` fails {limits}.")


@calibrate.command()
@_shared_options
@click.option(
    "--frequency",
    required=True,
    metavar="HZ",
    help="A carrier's true frequency: the station's by a counter (98.100120), or another's (162.55).",
)
@click.option("--tolerance-hz", type=_Number(0, 1e5), help="How well that frequency is known.")
@click.option("--tolerance-ppm", type=_Number(0, 100), help="The same in ppm.")
def clock(frequency: str, tolerance_hz: float | None, tolerance_ppm: float | None) -> None:
    """Measure the dongle's crystal against a carrier of known frequency."""
    if (tolerance_hz is None) == (tolerance_ppm is None):
        raise click.UsageError("Say how well the frequency is known, with --tolerance-hz or --tolerance-ppm.")
    true_hz = parse_frequency_hz(frequency)
    if not 25e6 <= true_hz <= 1765e6:
        raise CalibrationError(f"--frequency must be from 25 to 1765 MHz, not {true_hz / 1e6:g} MHz")
    within_hz = (tolerance_hz or 0.0) + (tolerance_ppm or 0.0) * 1e-6 * true_hz
    config = _writable_config()

    def measure(bench: "Bench") -> Calibration:
        return bench.clock(true_hz, within_hz)

    from fmwatch.calibration.procedures import OWN_CHANNEL_HZ

    own = abs(true_hz - config.station.frequency_mhz * 1e6) < OWN_CHANNEL_HZ
    _store(config, _on_carrier(config, measure) if own else _take(config, FIRST_GUESS_DB, measure))


def _config() -> Config:
    ctx = click.get_current_context()
    if "calibrate.config" not in ctx.meta:
        raise click.UsageError("Missing option '--config'.", ctx)
    return load_config(ctx.meta["calibrate.config"])


def _writable_config() -> Config:
    config = _config()
    Store.of(config).check_writable()
    return config


def _yes() -> bool:
    return "calibrate.yes" in click.get_current_context().meta


def _confirm(question: str) -> None:
    try:
        if not _yes() and not click.confirm(question):
            raise CalibrationError("nothing was stored")
    except click.Abort:
        if sys.stdin and sys.stdin.isatty():
            raise
        raise CalibrationError("there is no terminal to ask, so nothing was stored: add --yes") from None


def _take(config: Config, gain_db: float, procedure: Callable[["Bench"], Any]) -> Any:
    from fmwatch.calibration.procedures import Bench, opened

    with opened(config, gain_db) as source:
        return procedure(Bench(source, config))


def _on_carrier(config: Config, procedure: Callable[["Bench"], Calibration]) -> Any:
    """At the gain that the daemon uses; one is found if there is none yet."""
    gain_db = _held_gain_db(config)
    if gain_db is None and not config.receiver.source.lower().startswith("file"):
        gain_db = _take(config, FIRST_GUESS_DB, lambda bench: bench.gain()).gain_db
    return _take(config, gain_db or 0.0, procedure)


def _pin_gain(config: Config, taken: Calibration) -> None:
    """A calibration holds at one gain only, so that gain must outlast even a lost history."""
    if config.receiver.gain_db is None and _calibrated_gain_db(config) is None:
        fields = {
            "kind": "gain",
            "value": taken.gain_db,
            "uncertainty": config.receiver.gain_drift_db,
            "unit": "dB",
        }
        _store(
            config,
            taken.model_copy(update=fields | {"method": f"in use for the {taken.kind}", "baseline": None}),
        )


def _store(config: Config, calibration: Calibration) -> None:
    path = Store.of(config).add(calibration)
    figure = _figure(calibration, calibration.uncertainty)
    click.echo(f"Stored the {calibration.kind} calibration in {path}: {figure}")


def _recall(config: Config, key: str) -> Any:
    from fmwatch.outputs.history.reader import HistoryReader

    try:
        return HistoryReader(config.history.path).recall(key)
    except FmwatchError:  # the calibrations stand without it, and a gain found now is stored with them
        return None


def _calibrated_gain_db(config: Config) -> float | None:
    entry = Store.of(config).newest().get("gain")
    stored = entry and assess(entry, config, None, time.time(), 0.0).applies
    return stored.gain_db if stored else None


def _held_gain_db(config: Config) -> float | None:
    """In the daemon's order: the setting, the calibration, then what it found by itself."""
    for gain_db in (config.receiver.gain_db, _calibrated_gain_db(config)):
        if gain_db is not None:
            return gain_db
    return _recall(config, gain_key(config.receiver.source, config.station.frequency_mhz))


def _standings(config: Config) -> dict[str, Standing]:
    from fmwatch.calibration.keeper import AGES_KEY, age_key
    from fmwatch.sources.simulator import GAINS_DB

    gain_db, ages_s = _held_gain_db(config), _recall(config, AGES_KEY) or {}
    standings = {}
    for kind, entry in Store.of(config).newest().items():
        used_db = gain_db
        if (
            gain_db is not None
            and entry.calibration
            and abs(gain_db - entry.calibration.gain_db) > SAME_GAIN_DB
        ):
            # With no dongle open, the usual tuner's steps must say where a gain in the settings lands.
            used_db = min(GAINS_DB, key=lambda step_db: abs(step_db - gain_db))
        standings[kind] = assess(entry, config, used_db, time.time(), ages_s.get(age_key(entry), 0.0))
    return standings


def _figure(stored: Calibration, uncertainty: float | None) -> str:
    within = "" if uncertainty is None else f" ±{round(uncertainty, 2 if uncertainty < 100 else 0):g}"
    value = "" if stored.value is None else f"{round(stored.value, 2):g}{within} {stored.unit}, "
    return value + stored.method


def _date(stored: Calibration) -> str:
    return f"{stored.time:%Y-%m-%d %H:%M %Z}"


def _line(text: str) -> None:
    click.echo("".join(each if each.isprintable() else "?" for each in text))  # a file may hold anything


def _show(config: Config, standings: dict[str, Standing]) -> None:
    held_db, steps = _held_gain_db(config), []
    for kind in KINDS:
        standing = standings.get(kind)
        if kind == "gain" and config.receiver.gain_db is not None:
            _line(f"{kind:9} {held_db:g} dB, from the settings")
        elif kind == "gain" and held_db is not None and not standing:
            _line(f"{kind:9} {held_db:g} dB, found by the daemon")
        elif not standing:
            _line(f"{kind:9} not calibrated")
            steps.append(f"run {_TO_DO[kind]}")
        else:
            text = f"{kind:9} {standing.state}"
            if stored := standing.calibration:
                age = "age unknown" if standing.age_s is None else f"{standing.age_s / DAY_S:.0f} days old"
                text += f": {_figure(stored, standing.uncertainty)}; {_date(stored)}, {age}"
            _line(text)
            steps += [standing.problem] if standing.problem else []
    click.echo("\nTo do:" if steps else "\nNothing to do.")
    for step in steps:
        _line(f"- {step}")


def _list_all(store: Store, as_json: bool) -> None:
    entries = store.entries()
    if as_json:
        rows = [
            {"file": name, "kind": kind, "problem": problem}
            | (stored.model_dump(mode="json", exclude={"baseline"}) if stored else {})
            for name, kind, stored, problem in entries
        ]
        click.echo(json.dumps(rows))
        return
    for _, kind, stored, problem in entries:
        _line(
            f"{kind:9} {_date(stored)}  {_figure(stored, stored.uncertainty)}"
            if stored
            else f"{kind:9} {problem}"
        )
    if not entries:
        click.echo("Nothing has been calibrated.")
