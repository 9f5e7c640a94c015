"""The main loop: results become alarms, relays, events and status. Nothing in it waits on a device."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from fmwatch.alarms.board import Board, Change
from fmwatch.alarms.ids import ALARM_IDS
from fmwatch.alarms.rds import RdsWatch
from fmwatch.calibration.keeper import AGES_KEY, Keeper
from fmwatch.config import Config
from fmwatch.events import Event, Notice, utc_now
from fmwatch.findings import Finding, Verdict
from fmwatch.iq import Block
from fmwatch.measurement import Measurement
from fmwatch.outputs.base import Output
from fmwatch.outputs.history import History
from fmwatch.outputs.relays import Relays
from fmwatch.pipeline import Pipeline
from fmwatch.result import Result, finding_document
from fmwatch.service.acquisition import Acquisition, Meter
from fmwatch.service.gain import FIRST_GUESS_DB, gain_key
from fmwatch.sources import make_source
from fmwatch.sources.base import Source
from fmwatch.sweep import Sweep

log = logging.getLogger(__name__)

TICK_S = 0.1
STATUS_EVERY_S = 0.5
STALE_AFTER_S = 5.0  # a result older than this says nothing about now


class _CalibratedPipeline:
    def __init__(self, config: Config, keeper: Keeper, sweep: Sweep) -> None:
        self._keeper = keeper
        reviews = [keeper.review, sweep.review]  # the sweep must not take a faint signal for the carrier
        self._pipeline = Pipeline(config.station_facts(), keeper.receiver(), reviews=reviews)

    def feed(self, block: Block) -> list[Result]:
        self._pipeline.receiver = self._keeper.receiver_for(block)
        return self._pipeline.feed(block)


class Service:
    def __init__(
        self, config: Config, *, source: Source | None = None, make_meter: Callable[[], Meter] | None = None
    ) -> None:
        """`source` and `make_meter` replace what the settings would make."""
        self.status: dict[str, Any] | None = None  # the latest document, for any thread to read
        self._config = config
        self._source = source
        self._make_meter = make_meter
        self._stopping = self._resetting = False
        self._result: Result | None = None
        self._result_s = self._status_s = 0.0
        self._said_measuring = False
        self._remembered: dict[str, Any] = {}

    def stop(self) -> None:
        """Safe in a signal handler, as is reset_latches: they take no lock."""
        self._stopping = True

    def reset_latches(self) -> None:
        self._resetting = True

    def run(self) -> None:
        """Until stopped. Raises FmwatchError only while starting."""
        with ExitStack() as stack:
            self._start(stack)
            while not self._stopping:
                self._tick()
            log.info("Stopping")

    def _start(self, stack: ExitStack) -> None:
        config = self._config
        station = config.station
        log.info("Watching %s on %g MHz from %s", station.callsign, station.frequency_mhz, self._source_name)
        self._history = History(config.history)
        self._history.start()
        stack.callback(self._history.close)

        self._rds = RdsWatch(station, self._recall("rds_seen"))
        self._board = Board(
            config.alarms,
            active=self._history.active_alarms(),
            stereo=station.stereo,
            stereo_seen=self._recall("stereo_seen_mhz") == station.frequency_mhz,
            rds=self._rds,
        )
        for alarm in self._board.active:
            log.warning("Alarm %s is still raised from before the restart", alarm)

        self._keeper = Keeper(config, self._recall(AGES_KEY))
        self._keeper.start()
        stack.callback(self._keeper.close)
        self._acquisition = self._make_acquisition()
        stack.callback(lambda: self._acquisition.close())  # a new calibration may have replaced it
        latched = self._recall("relay_latches") or ()
        self._relays = Relays(config.relays, config.gpio, active=self._board.active, latched=latched)
        stack.callback(self._relays.close)

        self._outputs: list[Output] = [self._history]  # first, since it is the others' outbox
        if config.mqtt:
            from fmwatch.outputs.mqtt import Mqtt

            mqtt = Mqtt(config.mqtt, site=config.site, alarm_ids=ALARM_IDS, outbox=self._history)
            mqtt.start()
            stack.callback(mqtt.close)
            self._outputs.append(mqtt)

        self._acquisition.start()
        self._result_s = time.monotonic()

    @property
    def _source_name(self) -> str:
        return self._config.receiver.source

    @property
    def _gain_key(self) -> str:
        return gain_key(self._source_name, self._config.station.frequency_mhz)

    @property
    def _setup(self) -> tuple[float | None, str | None]:
        """The gain that was set or calibrated, and the baseline: what an acquisition is made with."""
        gain_db = self._config.receiver.gain_db
        return self._keeper.gain_db if gain_db is None else gain_db, self._keeper.baseline_name

    def _make_acquisition(self) -> Acquisition:
        config, keeper = self._config, self._keeper
        self._made_with = gain_db, _ = self._setup
        if gain_db is None and (gain_db := self._recall(self._gain_key)) is not None:
            log.info("Using the stored gain of %g dB", gain_db)
        source = self._source or make_source(
            config.receiver.source,
            frequency_hz=round(config.station.frequency_mhz * 1e6),
            gain_db=FIRST_GUESS_DB if gain_db is None else gain_db,
            folder=config.folder,
        )
        sweep = Sweep(config, keeper.baseline(), receiver=keeper.receiver)
        make_meter = self._make_meter or (lambda: _CalibratedPipeline(config, keeper, sweep))
        return Acquisition(
            source, make_meter, find_gain=gain_db is None, sweep=sweep, on_block=keeper.counter.feed
        )

    def _follow_calibrations(self) -> None:
        if self._setup != self._made_with:
            log.info("The gain or the baseline has changed: opening the receiver afresh")
            self._acquisition.close()
            self._acquisition = self._make_acquisition()
            self._acquisition.start()
            self._result = None

    def _tick(self) -> None:
        self._follow_calibrations()
        result = self._acquisition.result(TICK_S)
        now_s = time.monotonic()
        changes = []
        if result:
            self._result, self._result_s = result, now_s
            changes += self._board.judge(result, now_s)
        changes += self._check_self(now_s)

        for change in changes:
            _log_change(change)
        before = self._relays.tripped
        resetting = self._resetting
        self._relays.follow(self._board.active, reset_latches=resetting)
        if resetting:
            self._resetting = False
            log.info("Latched relays were reset")
            self._history.notice(Notice("relay_reset", "Latched relays were reset"))
        self._store_state()

        for raised, finding in changes:
            event = Event.now(finding.id, "raised" if raised else "cleared", finding_document(finding))
            for output in self._outputs:
                output.event(event)
        unmeasured = self._why_unmeasured(now_s)
        overdue = unmeasured and now_s - self._status_s >= STATUS_EVERY_S
        if result or changes or overdue or before != self._relays.tripped:
            self._publish(unmeasured)
            self._status_s = now_s

    def _check_self(self, now_s: float) -> list[Change]:
        acquisition = self._acquisition
        changes = self._board.report("storage", self._history.fault, now_s)
        fault = acquisition.fault
        if fault or acquisition.started:
            changes += self._board.report("receiver", fault, now_s)
        # A receiver that drops out too briefly for its own alarm, but all the time, ends up as `blind`.
        if not acquisition.started or (fault and "receiver" in self._board.active):
            self._result_s = now_s
        if fault:
            self._result = self._result and _unjudged(self._result, fault)
        elif stuck := self._meter_fault(now_s):
            changes += self._board.report("blind", stuck, now_s)
        return changes

    def _meter_fault(self, now_s: float) -> str | None:
        late = now_s - self._result_s > STALE_AFTER_S
        return self._acquisition.meter_fault or (
            "samples arrive, but no unbroken half second of them is measured" if late else None
        )

    def _why_unmeasured(self, now_s: float) -> str | None:
        waiting = not self._result or not self._result.measurement.duration_s
        reason = self._acquisition.fault or self._meter_fault(now_s)
        return reason or ("waiting for the first measurement" if waiting else None)

    def _publish(self, unmeasured: str | None) -> None:
        result = self._result if self._result and not unmeasured else _unjudged(self._result, unmeasured)
        self.status = status = result.document() | {
            "time": utc_now(),
            "site": self._config.site,
            "alarms": self._board.active,
            "relays": self._relays.tripped,
            "receiver": self._acquisition.document(measuring=not unmeasured) | self._keeper.document(),
        }
        for output in self._outputs:
            output.status(status)
        if not unmeasured and not self._said_measuring:
            self._said_measuring = True
            log.info("Measuring; the first verdict is %s", status["verdict"])

    def _recall(self, key: str) -> Any:
        self._remembered[key] = self._history.recall(key)
        return self._remembered[key]

    def _remember(self, key: str, value: Any) -> bool:
        changed = self._remembered.get(key) != value
        if changed:
            self._remembered[key] = value
            self._history.remember(key, value)
        return changed

    def _store_state(self) -> None:
        self._remember("relay_latches", self._relays.latched)
        self._remember(AGES_KEY, self._keeper.ages_s() or None)
        self._remember("rds_seen", self._rds.memory)
        if self._board.stereo_seen:
            self._remember("stereo_seen_mhz", self._config.station.frequency_mhz)
        gain_db = self._acquisition.found_gain_db
        if gain_db is not None and self._remember(self._gain_key, gain_db):
            log.info("Found a gain of %g dB, which is stored and held from now on", gain_db)


def _unjudged(last: Result | None, reason: str | None) -> Result:
    """The same rules as last time, with nothing measured: an old pass must never stand for now."""
    findings = last.findings if last else ()
    return Result(
        Measurement(duration_s=0.0, unfit=reason),
        tuple(Finding(f.id, f.rule, Verdict.UNKNOWN, unit=f.unit, reason=reason or "") for f in findings),
    )


def _log_change(change: Change) -> None:
    finding = change.finding
    if not change.raised:
        log.info("Alarm %s cleared", finding.id)
        return
    rule = f" ({finding.rule})" if finding.rule else ""
    log.warning("Alarm %s raised: %s%s", finding.id, finding.reason, rule)
