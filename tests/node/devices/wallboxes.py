"""Chargers on ocpp-rpc, whose framing and schemas share no code with peerwatt."""

import itertools
import json
import math
import os
import subprocess
import threading
import time
from concurrent.futures import Future
from datetime import UTC, datetime
from pathlib import Path

import needs
from fleet import until
from kit import car, document
from live_site import PATIENCE, site

VOLTS = 230


def bay(name, **keys):
    """Its sessions need all that it can give, so it takes what the site has room for."""
    ocpp = {"id": name.upper(), "energy": 30, "hours": 2.5} | keys.pop("ocpp", {})
    return car(0, 11.04, min_power=4.14, shortfall_cost=2, ocpp=ocpp) | keys


def park(*names, grid=None, **keys):
    made = site(timeout=3, grid={"import_limit": None, "fuse": 32} | (grid or {}))
    return made | {"agent": document({name: bay(name, **keys) for name in names})["agent"]}


def stamp(seconds=0):
    return datetime.fromtimestamp(time.time() + seconds, UTC).isoformat(timespec="milliseconds")


def soon(condition, explain=lambda: ""):
    return until(condition, explain, PATIENCE)


def problems(fleet, name):
    return " ".join(f"{x['source']}: {x['problem']}" for x in fleet.status(name)["problems"])


class Yard:
    """The relay process, and a watch on the sum of all that its chargers' profiles allow."""

    def __init__(self, fleet):
        self.fleet, self.boxes, self.invalid, self.highest = fleet, {}, [], 0
        self._numbers, self._pending, self._lock = itertools.count(), {}, threading.Lock()
        self._process = subprocess.Popen(
            [needs.program("node"), Path(__file__).with_name("ocpp_relay.js")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"NODE_PATH": str(needs.peer("node_modules/ocpp-rpc").parent)},
        )
        threading.Thread(target=self._listen, daemon=True).start()

    def close(self):
        self._process.kill()
        self._process.wait()
        assert not self.invalid

    def box(self, agent, name=None, **quirks):
        box = self.boxes[name or agent.upper()] = Wallbox(self, agent, name, **quirks)
        return box

    def send(self, command, **keys):
        self._pending[number := next(self._numbers)] = future = Future()
        with self._lock:
            print(json.dumps({"do": command, "number": number} | keys), file=self._process.stdin)
            self._process.stdin.flush()
        return future

    def total(self):
        return sum(box.allowed() for box in self.boxes.values() if box.plugged)

    def watch(self):
        """Now, and at each change within the next hour, should no profile be replaced."""
        boxes, now = [box for box in self.boxes.values() if box.plugged], time.time()
        times = [t for box in boxes for t, _ in box.periods() if now < t < now + 3600]
        for moment in (now, *times):
            self.highest = max(self.highest, sum(box.allowed(moment) for box in boxes))

    def _listen(self):
        for event in map(json.loads, self._process.stdout):
            if "invalid" in event:
                self.invalid.append(event)
            elif "call" in event:
                box = self.boxes[event["name"]]
                box.calls.append((event["method"], event["params"]))
                threading.Timer(box.delay, self._answer, [box, event]).start()
            elif "error" in event:
                self._pending.pop(event["done"]).set_exception(OSError(event["error"]))
            else:
                self._pending.pop(event["done"]).set_result(event.get("result"))

    def _answer(self, box, event):
        with self._lock:
            result = box.answer(event["method"], event["params"])
            self.watch()
        if self._process.poll() is None:
            self.send("reply", call=event["call"], result=result)


class Wallbox:
    def __init__(self, yard, agent, name=None, settings=(), takes=lambda profile: True):
        self.yard, self.agent, self.name = yard, agent, name or agent.upper()
        self.settings, self.takes, self.delay = dict(settings), takes, 0
        self.profiles, self.calls, self.starts = {}, [], True
        self.plugged, self.transaction, self.began = False, None, time.time()

    def connect(self, boot=True, scheme="ws", **options):
        host, _, port = self.yard.fleet.hosts[self.agent]
        secret = self.yard.fleet.out / self.agent / "ocpp-password"
        usual = {"endpoint": f"{scheme}://{host}:{port}/ocpp", "protocols": ["ocpp1.6"]}
        usual |= {"strictMode": True, "password": secret.exists() and secret.read_text().strip()}
        options = {key: value for key, value in (usual | options).items() if value}
        self._do("connect", options=options)
        if boot:
            self.call("BootNotification", chargePointVendor="Test", chargePointModel="Box")
        return self

    def hang_up(self):
        self._do("close")

    def raw(self, text):
        self._do("raw", text=text)

    def call(self, method, **params):
        return self._do("call", method=method, params=params)

    def status(self, status, code="NoError", **more):
        self.call("StatusNotification", connectorId=1, status=status, errorCode=code, **more)

    def plug(self):
        soon(lambda: self.profiles)
        self.plugged, self.began = True, time.time()
        self.status("Preparing")
        start = {"connectorId": 1, "idTag": "card", "meterStart": 1000, "timestamp": stamp()}
        self.transaction = self.call("StartTransaction", **start)["transactionId"]
        self.status("Charging")
        return self

    def unplug(self):
        self.plugged = False
        stop = {"transactionId": self.transaction, "meterStop": 1000, "timestamp": stamp()}
        self.call("StopTransaction", **stop, reason="EVDisconnected")
        self.status("Available")

    def meter(self, *values, at=0, **more):
        entry = {"timestamp": stamp(at), "sampledValue": values}
        self.call("MeterValues", connectorId=1, meterValue=[entry], **more)

    def sent(self, method):
        return [params for name, params in self.calls if name == method]

    def answer(self, method, params):
        if method == "GetConfiguration":
            keys = [{"key": k, "value": v, "readonly": False} for k, v in self.settings.items()]
            return {"configurationKey": keys}
        if method == "ClearChargingProfile":
            key = "chargingProfilePurpose"
            self.profiles = {k: x for k, x in self.profiles.items() if x[key] != params[key]}
        if method == "RemoteStartTransaction" and not self.starts:
            return {"status": "Rejected"}
        if method == "SetChargingProfile" and params["connectorId"] == 1:
            if not self.takes(profile := params["csChargingProfiles"]):
                return {"status": "Rejected"}
            self.profiles = self.profiles | {profile["stackLevel"]: profile}
        return {"status": "Accepted"}

    def periods(self):
        """Of the profile with the highest stack level: from when, and how many amps."""
        if not (profiles := self.profiles):
            return []
        profile = profiles[max(profiles)]
        schedule, start = profile["chargingSchedule"], self.began
        assert not {"validTo", "duration"} & {*profile, *schedule}, "it would expire"
        if profile["chargingProfileKind"] == "Absolute":
            start = datetime.fromisoformat(schedule["startSchedule"]).timestamp()
        return [
            (
                start + each["startPeriod"],
                each["limit"] / {"A": 1, "W": VOLTS * each.get("numberPhases", 3)}[unit],
            )
            for each in schedule["chargingSchedulePeriod"]
            for unit in [schedule["chargingRateUnit"]]
        ]

    def allowed(self, moment=None):
        moment = moment or time.time()
        return [math.inf, *(amps for start, amps in self.periods() if start <= moment)][-1]

    def gets(self, amps):
        soon(lambda: abs(self.allowed() - amps) <= 0.11, lambda: (self.allowed(), self.problems()))

    def problems(self):
        return problems(self.yard.fleet, self.agent)

    def car(self):
        return self.yard.fleet.get(self.agent, "/agent")["devices"][0]

    def _do(self, command, **keys):
        return self.yard.send(command, name=self.name, **keys).result(PATIENCE)
