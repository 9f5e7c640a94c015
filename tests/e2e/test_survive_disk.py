"""The real daemon on a disk that is really full, read-only or damaged."""

import os
import signal
import sqlite3
from contextlib import closing

import pytest

from support.daemon import TOPIC, wait_for
from support.mosquitto import Broker
from support.survival import SmallDisk, events, ids, query, start, stored_ids, wait_switchings

STORAGE = f"{TOPIC}/alarm/storage"


@pytest.fixture
def broker(tmp_path):
    with Broker(tmp_path / "broker") as broker:
        yield broker


@pytest.fixture
def seen(broker):
    with broker.subscribe() as seen:
        yield seen


def check_alarmed_and_going_on(daemon, seen):
    seen.wait_for(STORAGE, "ON")
    daemon.wait_log("Relay monitor tripped")
    count = len(ids(seen))
    wait_switchings(daemon, 1)
    wait_for(lambda: len(ids(seen)) > count, "events on MQTT")


def first_run(folder, broker, seen, end=signal.SIGTERM, **options):
    with start(folder, broker.url, sca_pct=(13,), **options) as daemon:
        wait_for(lambda: ids(seen), "an event")
        daemon.stop(end)


@pytest.mark.parametrize(
    ("how", "when"), [("full", "running"), ("full", "after a stop"), ("read-only", "after a crash")]
)
def test_a_bad_disk_loses_no_event(tmp_path, broker, seen, how, when):
    with SmallDisk(tmp_path) as disk:
        if when != "running":
            end = signal.SIGKILL if "crash" in when else signal.SIGTERM
            first_run(tmp_path, broker, seen, end, command=disk.command)
            disk.fail(how)
        with start(tmp_path, broker.url, command=disk.command) as daemon:
            if when == "running":
                wait_switchings(daemon, 1)
                disk.fail(how)
            check_alarmed_and_going_on(daemon, seen)
            assert when == "running" or "Relay violation starts tripped" in daemon.log
            disk.mend()
            seen.wait_for(STORAGE, "OFF")
        copy = disk.copy_out()
    wait_for(lambda: ids(seen) == stored_ids(copy), "every event both stored and sent, in order")
    assert query(copy, "pragma integrity_check") == [("ok",)]
    assert "Traceback" not in daemon.log


@pytest.mark.parametrize("when", ["start", "running"])
def test_a_corrupt_file_is_set_aside(tmp_path, broker, seen, when):
    path, rubbish = tmp_path / "disk" / "history.db", b"rubbish " * 512

    def damage():
        with path.open("r+b") as file:
            file.write(rubbish * (path.stat().st_size // len(rubbish)))
            os.fsync(file)

    first_run(tmp_path, broker, seen)
    if when == "start":
        damage()
    with start(tmp_path, broker.url) as daemon:
        if when == "running":
            wait_switchings(daemon, 1)
            damage()
        check_alarmed_and_going_on(daemon, seen)
    (aside,) = path.parent.glob("history.db.corrupt-*Z")
    assert rubbish in aside.read_bytes()
    assert query(tmp_path, "pragma integrity_check") == [("ok",)]
    assert query(tmp_path, "select count(*) from notices where kind = 'set_aside'") == [(1,)]
    since = ids(seen)[[each["alarm"] for each in events(seen)].index("storage") :]
    assert set(since) <= set(stored_ids(tmp_path))
    assert "Traceback" not in daemon.log


def test_a_newer_database_is_refused_untouched(tmp_path, broker):
    path = tmp_path / "disk" / "history.db"
    path.parent.mkdir()
    with closing(sqlite3.connect(path)) as database:
        database.executescript("pragma journal_mode = wal; create table later (x); pragma user_version = 99")
    before = path.read_bytes(), path.stat().st_mtime_ns
    with start(tmp_path, broker.url) as daemon:
        assert daemon.process.wait(40) == 2
    assert "newer" in daemon.log.splitlines()[-1]
    assert (path.read_bytes(), path.stat().st_mtime_ns) == before
