"""Real nodes against chargers that speak OCPP through ocpp-rpc."""

import json
import stat
import time
from contextlib import closing

import pytest
from fleet import until
from live_site import SLACK
from wallboxes import Yard, bay, park, soon, stamp

from peerwatt.node.devices.chargers import charger, session
from peerwatt.node.devices.chargers.connection import lowered
from peerwatt.node.devices.chargers.samples import Samples

POWER = {"measurand": "Power.Active.Import", "unit": "W"}
AMPS = {"measurand": "Current.Import", "phase": "L1"}
PERIODS, UNIT = "ChargingScheduleMaxPeriods", "ChargingScheduleAllowedChargingRateUnit"


@pytest.fixture
def yard(fleet, monkeypatch):
    for module, name in [(charger, "LAG"), (charger, "RETRY_AFTER"), (session, "FULL_AFTER")]:
        monkeypatch.setattr(module, name, 0.5)
    with closing(Yard(fleet)) as made:
        yield made


def start(yard, *names, **keys):
    yard.fleet.deploy(park(*names, **keys))
    yard.fleet.start()


def pair(yard):
    """Two cars that have 32 A between them."""
    start(yard, "a", "b")
    boxes = [yard.box(name).connect().plug() for name in "ab"]
    for box in boxes:
        box.gets(16)
    return boxes


def limit(fleet, amps, at="a"):
    fleet.change(at, "/grid", {"import_limit": amps * 0.69}, fleet.token("_operator"))


def at_rest(status, epoch):
    return status["epoch"] == status["plan_epoch"] >= epoch


def periods(profile):
    return profile["chargingSchedule"]["chargingSchedulePeriod"]


@pytest.mark.slow
def test_a_car_park_keeps_its_fuse_through_a_cut_a_reconnect_a_kill_and_unplugging(processes):
    processes.deploy(park("a", "b", "c", safe_power=4.14))
    processes.start()
    processes.settled()
    with closing(Yard(processes)) as yard:
        a, b, c = (yard.box(name).connect() for name in "abc")
        a.plug().gets(16)
        b.plug(), c.plug()
        soon(lambda: c.car()["energy"] > 29 and yard.total() > 31.6)
        limit(processes, 20)
        soon(lambda: 19.6 < yard.total() <= 20)
        limit(processes, 32)
        soon(lambda: yard.total() > 31.6)

        b.hang_up()
        soon(lambda: "charger of b" in (processes.status("a")["reason"] or ""))
        b.connect(boot=False).status("Charging")
        soon(lambda: not b.problems() and not processes.status("a")["reason"])
        assert len(b.sent("ClearChargingProfile")) == 2

        dead = max((a, b, c), key=lambda box: box.allowed())
        first, second = (box for box in (a, b, c) if box is not dead)
        epoch = processes.change(dead.agent, "/agent", {"energy": 25})
        # A commit that is cut short may lose allowance, and the others would have less.
        soon(lambda: all(at_rest(processes.status(name), epoch) for name in "abc"))
        processes.end(dead.agent)
        assert dead.allowed(time.time() + 5 * 3600) == 6, "a dead node leaves the safe current"
        first.unplug()
        processes.settled([first.agent, second.agent], "degraded")
        second.gets(16)
        processes.start(dead.agent)
        until(lambda: processes.status(dead.agent))
        dead.connect(boot=False).status("Charging")
        until(lambda: dead.allowed() == 16)  # by now it has to wait for the ration of epochs
        assert 24 < dead.car()["energy"] <= 25, "the session goes on with its own need"
        assert len(dead.sent("ClearChargingProfile")) == 2
        for box in dead, second:
            box.unplug()
            box.gets(0)
        assert 31.6 < yard.highest <= 32 + 1e-9


def test_a_session_has_the_configured_need_and_counts_the_delivered_energy(yard):
    start(yard, "a", safe_power=4.14)
    box = yard.box("a").connect().plug()
    box.gets(16)
    assert box.car()["depart"] == pytest.approx(2.75, abs=0.02)
    assert box.periods()[-1][1] == 6 and box.periods()[0][0] < time.time() - 59
    box.meter({"value": "1800"})
    assert box.car()["energy"] == pytest.approx(29.2, abs=0.02)
    yard.fleet.change("a", "/agent", {"energy": 12})
    box.meter({"value": "1.9", "unit": "kWh"}, at=1)
    box.meter({"value": "2.4", "unit": "kWh"}, at=2)
    assert box.car()["energy"] == pytest.approx(11.5, abs=0.02)
    box.meter({"value": "900000"}, at=3)
    assert box.car()["energy"] == pytest.approx(11.5, abs=0.02), "no car takes that in a second"
    box.unplug()
    box.gets(0)
    assert box.car()["energy"] == 0
    assert yard.fleet.ask("a", "PATCH", "/agent", {"ocpp": {"id": "X", "open": True}})[0] == 422


def test_nobody_rises_before_a_slow_charger_has_come_down(yard):
    start(yard, "a", "b", grid={"fuse": 16})
    a, b = (yard.box(name).connect() for name in "ab")
    a.plug().gets(16)
    b.plug()
    yard.fleet.change("b", "/agent", {"energy": 0})
    a.gets(16)
    a.delay = 1
    yard.fleet.change("a", "/agent", {"energy": 0})
    yard.fleet.change("b", "/agent", {"energy": 30})
    b.gets(16)
    assert yard.highest == 16


def test_two_chargers_of_one_node_hand_over_in_order(yard):
    made = park("a", grid={"fuse": 16})
    made["agent"] = [{"id": "a", "device": [bay("one"), bay("two")]}]
    yard.fleet.deploy(made)
    yard.fleet.start()
    one, two = (yard.box("a", name).connect() for name in ("ONE", "TWO"))
    one.plug().gets(16)
    one.delay = 0.7
    two.plug()
    yard.fleet.change("a", "/agent", {"device": 1, "energy": 0})
    two.gets(16)
    assert yard.highest == 16


@pytest.mark.parametrize("fault", ["unreachable", "refusing", "silent", "ignoring"])
@pytest.mark.slow
def test_a_charger_that_does_not_follow_keeps_its_power_and_is_named(yard, fault):
    a, b = pair(yard)
    if fault == "unreachable":
        a.hang_up()
    a.takes, a.delay = lambda _: fault != "refusing", 30 * (fault == "silent")
    limit(yard.fleet, 23)
    if fault == "ignoring":
        soon(lambda: a.meter({"value": "11000"} | POWER) or "draws more" in a.problems())
    soon(lambda: "charger of a" in (yard.fleet.status("b")["reason"] or ""))
    b.gets(7)
    assert "charger A" in a.problems() and "reserved" in a.problems()
    kinds = {each["kind"] for each in yard.fleet.status("a")["problems"]}
    assert ("offline" in kinds) == (fault == "unreachable")
    a.takes, a.delay = lambda _: True, 0
    if fault in ("unreachable", "silent"):
        a.connect()
    a.unplug()
    b.gets(16)


@pytest.mark.parametrize(
    ("settings", "takes"),
    [
        ({UNIT: "Power"}, lambda p: p["chargingSchedule"]["chargingRateUnit"] == "W"),
        ({UNIT.lower(): "w"}, lambda p: p["chargingSchedule"]["chargingRateUnit"] == "W"),
        ({}, lambda p: p["chargingSchedule"]["chargingRateUnit"] == "W"),
        ({UNIT: "Current"}, lambda p: p["chargingSchedule"]["chargingRateUnit"] == "A"),
        ({PERIODS: "4"}, lambda p: len(periods(p)) <= 4),
        ({}, lambda p: p["chargingProfileKind"] == "Relative" and p["stackLevel"] == 0),
    ],
    ids=["watts", "lower case", "watts unsaid", "amps", "four periods", "relative"],
)
def test_each_dialect_gets_a_profile_that_it_takes(yard, settings, takes):
    start(yard, "a", safe_power=4.14, grid={"import_limit": [11.04, 5.52, 8.28, 11.04]})
    box = yard.box("a", settings=settings, takes=takes).connect().plug()
    box.gets(16)
    now = time.time()
    assert box.allowed(now + 3600) == pytest.approx(8, abs=0.11)
    assert box.allowed(now + 7200) <= 12 and box.allowed(now + 5 * 3600) == 6
    if settings:
        assert all(takes(each["csChargingProfiles"]) for each in box.sent("SetChargingProfile"))


def test_it_clears_old_profiles_pauses_with_no_current_and_sends_only_changes(yard):
    start(yard, "a", grid={"import_limit": 22})
    box = yard.box("a", settings={"MeterValueSampleInterval": "300"})
    period = {"chargingRateUnit": "A", "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 32}]}
    box.profiles[3] = {"chargingProfileKind": "Relative", "chargingSchedule": period}
    box.profiles[3]["chargingProfilePurpose"] = "TxDefaultProfile"
    box.connect()
    soon(lambda: list(box.profiles) == [0])
    box.plug().gets(16)
    soon(lambda: at_rest(yard.fleet.status("a"), 0))
    sent = len(box.sent("SetChargingProfile"))
    for amps in 30, 31, 29:
        limit(yard.fleet, amps)
        time.sleep(0.4)
    assert len(box.sent("SetChargingProfile")) == sent
    limit(yard.fleet, 0)
    box.gets(0)
    assert not box.sent("RemoteStopTransaction")
    assert "ChargePointMaxProfile" not in str(box.sent("ClearChargingProfile"))
    assert box.sent("ChangeConfiguration") == [{"key": "MeterValueSampleInterval", "value": "10"}]


def test_a_charger_that_does_not_boot_is_asked_to_and_its_transaction_adopted(yard, monkeypatch):
    monkeypatch.setattr(charger, "BOOT_WITHIN", 0.5)
    start(yard, "a")
    box = yard.box("a").connect(boot=False)
    soon(lambda: {"requestedMessage": "BootNotification"} in box.sent("TriggerMessage"))
    box.meter({"value": "5000"}, transactionId=77)
    box.gets(16)
    stop = {"meterStop": 5000, "timestamp": stamp()}
    box.call("StopTransaction", transactionId=12, **stop)
    assert yard.fleet.get("a", "/agent")["measured"][0]["plugged"]
    box.call("StopTransaction", transactionId=77, **stop)
    box.gets(0)
    assert box.plug().transaction > 90_000_000, "ids come from the clock"


def test_a_reboot_gets_the_profile_again_and_a_waiting_car_is_started(yard, monkeypatch):
    monkeypatch.setattr(charger, "START_AFTER", 0.2)
    monkeypatch.setattr(charger, "START_AGAIN", 0.2)
    start(yard, "a")
    box = yard.box("a").connect()
    box.starts = False
    box.status("Preparing")
    box.gets(16)
    soon(lambda: "does not start" in box.problems() and len(box.sent("RemoteStartTransaction")) > 1)
    box.plug().starts = True
    soon(lambda: not box.problems())
    asked = len(box.sent("RemoteStartTransaction"))
    box.profiles = {}
    box.call("BootNotification", chargePointVendor="Test", chargePointModel="Box")
    box.gets(16)
    box.status("Preparing")
    soon(lambda: len(box.sent("RemoteStartTransaction")) > asked)


def test_power_is_read_from_phases_currents_or_the_counter_and_old_samples_are_dropped(yard):
    start(yard, "a")
    box = yard.box("a").connect(strictMode=False).plug()

    def power():
        return yard.fleet.get("a", "/agent")["measured"][0].get("power")

    box.meter(*({"value": "1200", "phase": f"L{k}-N"} | POWER for k in (1, 2, 3)))
    assert power() == pytest.approx(3.6)
    box.meter({"value": "9000"} | POWER, at=-30)
    assert power() == pytest.approx(3.6)
    box.meter({"value": 10, "extra": 1} | AMPS, at=1)
    assert power() == pytest.approx(2.3)
    box.meter({"value": "1000"}, at=2)
    box.meter({"value": "1020"}, at=12)
    assert power() == pytest.approx(7.2, abs=0.2)
    entry = {
        "timestamp": "soon",
        "sampledvalue": [{"value": "5", "unit": "kW"} | {"measurand": POWER["measurand"]}],
    }
    box.connect(strictMode=False).call("MeterValues", connectorid=1, metervalue=[entry])
    assert power() == pytest.approx(5)


@pytest.mark.parametrize(
    ("value", "unit", "power", "words"),
    [
        ("3", "KW", 3, ""),
        ("-4", "W", 0, ""),
        ("-4000", "W", None, "cannot be negative"),
        ("16", "A", None, "Power.Active.Import cannot be in A"),
        ("3", "kvar", None, "cannot be in kvar"),
    ],
)
def test_a_value_that_cannot_be_true_is_left_out_and_the_counter_still_counts(
    value, unit, power, words
):
    values, refused = [POWER | {"value": value, "unit": unit}, {"value": "2000"}], []
    sample = Samples(230, refused.append).newest([{"sampledvalue": values}], 0)
    assert (sample.power, sample.energy) == (power, 2)
    assert [words in str(each) for each in refused] == [True] * bool(words)


def test_a_reply_that_is_nested_too_deeply_to_quote_is_cut_short():
    status = []
    for _ in range(5000):
        status = [status]
    assert str(lowered({"Status": status})) == "{'status': [[[[[None]]]]]}"


@pytest.mark.parametrize("status", ["SuspendedEV", "Faulted", "Finishing"])
def test_a_full_car_or_a_fault_frees_the_share(yard, status):
    start(yard, "a", "b", grid={"fuse": 22})
    a, b = (yard.box(name).connect().plug() for name in "ab")
    soon(lambda: yard.total() > 21.7 and min(a.allowed(), b.allowed()) > 0)
    first, other = sorted((a, b), key=lambda box: -box.allowed())
    first.status(status, "GroundFailure" if status == "Faulted" else "NoError")
    first.gets(0)
    other.gets(16)
    assert first.car()["energy"] > 29
    assert ("GroundFailure" in first.problems()) == (status == "Faulted")


def test_odd_messages_are_answered_and_an_open_charger_needs_no_password_or_subprotocol(yard):
    start(yard, "a", ocpp={"open": True})
    box = yard.box("a").connect(password=None, protocols=None, strictMode=False)
    assert box.call("DataTransfer", vendorId="x") == {"status": "UnknownVendorId"}
    assert box.call("SecurityEventNotification", type="StartupOfTheDevice", timestamp=stamp()) == {}
    long = box.call("BootNotification", chargePointVendor="v", chargePointModel="m" * 60)
    assert long["status"] == "Accepted"
    with pytest.raises(OSError, match="NotImplemented"):
        box.call("Unheard")
    box.plug().gets(16)


def test_bad_input_is_reported_and_raises_nothing(yard, caplog):
    start(yard, "a", grid={"fuse": 10})
    box, secret = yard.box("a"), yard.fleet.out / "a" / "ocpp-password"
    for password, words in [("guess", "wrong password"), (None, "no password")]:
        with pytest.raises(OSError, match="401"):
            box.connect(password=password)
        assert words in box.problems()
    box.connect(strictMode=False).plug().gets(10)
    for text in ["[", "{}", "[2]", '[2,"1","Heartbeat",7]', "[2,[],{},{}]", "[" * 5000, '[3,"x"]']:
        box.raw(text)
    soon(lambda: "malformed frame" in box.problems())
    with pytest.raises(OSError, match="Form"):
        box.meter({"value": "NaN"} | POWER)
    box.meter({"value": "-9e9"} | POWER, at=1)
    assert "cannot be negative" in box.problems()
    box.meter({"value": "9e9"} | POWER, at=1)
    assert "absurd" in box.problems()
    box.meter({"value": "2000"} | POWER, {"value": "10000"} | AMPS, at=1)
    assert "6900 kW is absurd" in box.problems() and "reserved" not in box.problems()
    with pytest.raises(OSError, match="Form"):
        box.call("StatusNotification", connectorId=-1, status="Faulted", errorCode="OtherError")
    box.call("StatusNotification", connectorId=0, status="Faulted", errorCode="<b>\n\x1b[2Jforged")
    assert "<b>??[2Jforged" in box.problems() and "\x1b" not in caplog.text.replace("\x1b[3", "")
    box.raw(json.dumps([2, "1", "DataTransfer", {"data": "x" * 100_000}]))
    soon(lambda: "over 65536 bytes" in box.problems())
    assert yard.highest <= 10 + SLACK
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    shown = [yard.fleet.get("a", path) for path in ("/status", "/agent", "/schedule", "/grid")]
    assert secret.read_text().strip() not in json.dumps(shown) + caplog.text
    assert "wrong password" in caplog.text and "malformed frame" in caplog.text


def test_a_charger_connects_over_tls(yard):
    yard.fleet.deploy(park("a"), https=True)
    yard.fleet.start()
    ca = (yard.fleet.out / "_operator" / "ca.pem").read_text()
    yard.box("a").connect(scheme="wss", wsOpts={"ca": ca}).plug().gets(16)


def test_a_charger_that_draws_too_much_on_one_phase_is_still_stopped_by_an_overload(yard):
    start(yard, "a", grid={"fuse": 10})
    box = yard.box("a").connect().plug()
    box.gets(10)
    soon(lambda: box.meter({"value": "20"} | AMPS) or "draws more" in box.problems())
    box.gets(0)
    yard.fleet.stop()
    yard.fleet.start()
    box.connect(boot=False).status("Charging")
    box.gets(10)
    sent = [periods(each["csChargingProfiles"]) for each in box.sent("SetChargingProfile")]
    assert max(each["limit"] for profile in sent for each in profile) == 10


def test_a_second_connector_gets_nothing(yard):
    start(yard, "a")
    box = yard.box("a").connect()
    start_there = {"connectorId": 2, "idTag": "card", "meterStart": 0, "timestamp": stamp()}
    assert box.call("StartTransaction", **start_there)["idTagInfo"]["status"] == "Blocked"
    (sent,) = soon(lambda: [x for x in box.sent("SetChargingProfile") if x["connectorId"] == 2])
    assert [each["limit"] for each in periods(sent["csChargingProfiles"])] == [0]
    assert "connector 2" in box.problems()


@pytest.mark.parametrize(("reason", "need"), [("Local", 30), ("PowerLoss", 7)])
def test_a_stop_that_was_not_seen_ends_the_session_unless_it_was_a_restart(yard, reason, need):
    start(yard, "a")
    box = yard.box("a").connect().plug()
    yard.fleet.change("a", "/agent", {"energy": 7})
    box.hang_up()
    stop = {"transactionId": box.transaction, "meterStop": 1000, "timestamp": stamp()}
    box.connect(boot=False).call("StopTransaction", **stop, reason=reason)
    box.call("StartTransaction", connectorId=1, idTag="b", meterStart=1000, timestamp=stamp())
    assert box.car()["energy"] == pytest.approx(need, abs=0.1)
    soon(lambda: box.allowed() >= 6)


def test_a_car_charges_again_after_a_fault_of_the_whole_charger_and_after_its_departure(yard):
    start(yard, "a")
    box = yard.box("a").connect().plug()
    for status, amps in ("Faulted", 0), ("Available", 16):
        box.call("StatusNotification", connectorId=0, status=status, errorCode="OtherError")
        box.gets(amps)
    yard.fleet.change("a", "/agent", {"depart": 0.1})
    soon(lambda: box.car()["depart"] == pytest.approx(2.75, abs=0.02))
    box.gets(16)


def test_a_car_that_is_slow_to_wake_after_a_pause_is_not_taken_for_full(yard):
    start(yard, "a")
    box = yard.box("a").connect().plug()
    box.gets(16)
    limit(yard.fleet, 0)
    box.gets(0)
    box.status("SuspendedEV")
    limit(yard.fleet, 32)
    box.gets(16)
    time.sleep(1.5)
    assert box.allowed() == 16


@pytest.mark.slow
def test_a_relative_profile_counts_from_its_transaction_after_a_restart_of_the_node(yard):
    start(yard, "a", grid={"import_limit": [11.04, 5.52, 5.52, 5.52]})
    box = yard.box("a", takes=lambda p: p["chargingProfileKind"] == "Relative").connect().plug()
    box.gets(16)
    soon(lambda: at_rest(yard.fleet.status("a"), 0))
    falls_at = box.periods()[1][0]
    time.sleep(4)
    yard.fleet.stop()
    yard.fleet.start()
    box.profiles = {}
    box.connect(boot=False).status("Charging")
    box.gets(16)
    assert box.periods()[1][0] == pytest.approx(falls_at, abs=1.5)
