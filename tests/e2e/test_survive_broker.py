"""The real daemon against a broker that is down, frozen or hostile, and its secrets."""

import json

import pytest

from fmwatch.config.outputs import PASSWORD_VARIABLE
from support.daemon import TOPIC, wait_for
from support.mosquitto import Broker
from support.survival import ALARM, ids, paused, start, stored_ids, switchings, wait_switchings

SECRET = "s3cr#t-Zq81"


def check_all_arrive(folder, broker, daemon, *subscribers):
    waiting = stored_ids(folder)
    assert len(waiting) >= 2
    wait_for(lambda: set(waiting) <= set(ids(*subscribers)), "the stored events")
    assert daemon.stop() == 0
    wait_for(lambda: ids(*subscribers) == stored_ids(folder), "every event, in order")
    retained = broker.retained()
    raised = daemon.log.rfind(f"Alarm {ALARM} raised") > daemon.log.rfind(f"Alarm {ALARM} cleared")
    assert retained[f"{TOPIC}/alarm/{ALARM}"] == ("ON" if raised else "OFF")
    assert (ALARM in json.loads(retained[f"{TOPIC}/status"])["alarms"]) == raised
    assert "Traceback" not in daemon.log


def test_down_then_refusing_the_login_then_back(tmp_path):
    with Broker(tmp_path / "broker", login=("kgtb", "another")) as broker:
        broker.stop()
        options = {"mqtt": 'username = "kgtb"', "env": {PASSWORD_VARIABLE: SECRET}}
        with start(tmp_path, broker.url, **options) as daemon:
            wait_switchings(daemon, 1)
            broker.start()
            daemon.wait_log("refused the login")
            wait_switchings(daemon)
            assert daemon.log.count("Connection refused") == daemon.log.count("refused the login") == 1
            with paused(daemon):
                broker.set_login("kgtb", SECRET)
                broker.restart()
                seen = broker.subscribe()
            with seen:
                check_all_arrive(tmp_path, broker, daemon, seen)
            assert SECRET not in daemon.log


def test_frozen(tmp_path):
    with (
        Broker(tmp_path / "broker") as broker,
        broker.subscribe() as seen,
        start(tmp_path, broker.url, keepalive_s=2) as daemon,
    ):
        seen.wait_for(f"{TOPIC}/availability", "online")
        broker.freeze()
        try:
            wait_switchings(daemon)
            daemon.wait_log("does not answer")
        finally:
            broker.thaw()
        assert daemon.log.count("does not answer") == 1
        check_all_arrive(tmp_path, broker, daemon, seen)


@pytest.mark.parametrize("where", ["file", "environment"])
def test_tls_keeps_its_secrets_and_no_message_moves_a_relay(tmp_path, where):
    mqtt = 'username = "kgtb"\nca_file = "broker/ca.crt"\n'
    mqtt += 'cert_file = "broker/client.crt"\nkey_file = "broker/client.key"\n'
    env = {PASSWORD_VARIABLE: SECRET} if where == "environment" else {}
    if where == "file":
        (tmp_path / "password").write_text(SECRET + "\n")
        mqtt += 'password_file = "password"'
    with Broker(tmp_path / "broker", login=("kgtb", SECRET), tls=True) as broker, broker.subscribe() as seen:

        def meddle():
            for topic in (f"alarm/{ALARM}", "alarm/storage", "relay/violation/set", "reset", "maintenance"):
                for payload in ("ON", "OFF"):
                    seen.client.publish(f"{TOPIC}/{topic}", payload, qos=1, retain=True).wait_for_publish(10)

        def statuses():
            return seen.documents(f"{TOPIC}/status")

        meddle()
        with start(tmp_path, broker.url, sca_pct=(13,), mqtt=mqtt, env=env) as daemon:
            wait_for(lambda: ids(seen), "an event over TLS")
            daemon.wait_log("Relay latched tripped")
            meddle()
            count = len(statuses())
            wait_for(lambda: len(statuses()) >= count + 2, "later statuses")
            assert statuses()[-1]["relays"] == {"violation": True, "latched": True, "monitor": False}
            assert switchings(daemon) == 1
        stored = [each.read_bytes().decode("latin-1") for each in (tmp_path / "disk").glob("history*")]
        key = (broker.folder / "client.key").read_text().splitlines()[1]
        for text in (daemon.log, *stored, *(each.text for each in seen.messages)):
            assert SECRET not in text
            assert key not in text
