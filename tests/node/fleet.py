"""A deployment under test: its nodes run in this process, or each in a process of its own."""

import asyncio
import http.client
import json
import os
import random
import signal
import socket
import ssl
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, suppress

import numpy as np
import pytest
import uvloop
from kit import COMMAND

from peerwatt.node.daemon.service import Service
from peerwatt.node.deploy.deployment import deploy
from peerwatt.node.deploy.record import read_record
from peerwatt.scenarios.loading import from_document
from peerwatt.scenarios.results import central

PATIENCE = 150  # seconds; a test that passes never waits this long
_handed_out = set()


def until(condition, explain=lambda: "", patience=PATIENCE):
    """Poll until `condition` returns something true. A node that is not up yet is no failure."""
    deadline = time.monotonic() + patience
    while time.monotonic() < deadline:
        with suppress(ConnectionError, TimeoutError):
            if result := condition():
                return result
        time.sleep(0.05)
    pytest.fail(f"not within {patience} s: {explain()}")


def free_port():
    """From below the range that the kernel hands to outgoing connections.

    The workers of one run take even and odd ports, so that two never pick the same.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    while True:
        port = random.SystemRandom().randrange(10_000 + worker % 2, 32_000, 2)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            if port not in _handed_out:
                _handed_out.add(port)
                return port


def depot(**tables):
    """Three cars that would all like the cheap slots, behind a limit that binds."""
    cars = {"ann": 10, "bob": 6, "cy": 8}
    return {
        "format": 1,
        "name": "depot",
        "horizon": {"slots": 4, "minutes": 60},
        "grid": {"price": [0.30, 0.10, 0.20, 0.25], "import_limit": 9},
        "agent": [car(name, energy) for name, energy in cars.items()],
    } | tables


def car(name, energy):
    return {"id": name, "model": "ev", "energy": energy, "max_power": 7}


def assert_optimal(document, schedules, folder=None):
    """What the nodes serve costs as little as the central solution, and keeps the limits."""
    scenario = from_document(document, *([folder] if folder else []))
    assert set(schedules) == set(scenario.owners)
    tolerance, cost = scenario.settings.tolerance, sum(s["cost"] for s in schedules.values())
    if not (scenario.lines or scenario.public.consensus):
        site = next(iter(scenario.owners.values()))
        tariff = site.tariff(site.first_ledger(1))
        power = np.array([each["power"] for each in schedules.values()])
        total, slack = power.sum(axis=0), tolerance * np.abs(power).sum(axis=0).max()
        for grid in (block for block in tariff.blocks if block.name == "grid"):
            assert (total <= grid.upper + slack).all() and (total >= grid.lower - slack).all()
        bill = np.maximum(tariff.price * total, tariff.export_price * total).sum()
        peak = scenario.public.grid.objective == "peak"
        cost = total.max() if peak else cost + bill * tariff.horizon.hours
    assert cost == pytest.approx(central.optimum(scenario), rel=tolerance)


class Fleet:
    """Deploys to loopback, and talks to the nodes as their owners would."""

    def __init__(self, folder):
        self.folder, self.out, self.hosts = folder, folder / "out", {}
        self.running = {}

    def deploy(self, document, **options):
        self.document = document
        for agent in document["agent"]:
            if agent["id"] not in self.hosts:
                self.hosts[agent["id"]] = self.place(agent["id"])
        names = [agent["id"] for agent in document["agent"]]
        lines = [" ".join(map(str, (name, *self.hosts[name]))) for name in names]
        (self.folder / "hosts").write_text("\n".join(lines))
        scenario = from_document(document, self.folder)
        return deploy(scenario, self.out, self.folder / "hosts", **options)

    def place(self, name, host="127.0.0.1"):
        return host, free_port(), free_port()

    @property
    def members(self):
        return read_record(self.out).members

    def edit(self, name, old, new):
        path = self.out / name / "node.toml"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def token(self, name):
        return (self.out / name / "token").read_text().strip()

    def fetch(self, name, method, path, body=None, token=None):
        host, _, port = self.hosts[name]
        if read_record(self.out).https:
            context = ssl.create_default_context(cafile=self.out / "_operator" / "ca.pem")
            context.verify_flags |= ssl.VERIFY_X509_STRICT
            client = http.client.HTTPSConnection(host, port, timeout=60, context=context)
        else:
            client = http.client.HTTPConnection(host, port, timeout=60)
        try:
            client.request(
                method, path, body, {"Authorization": f"Bearer {token}"} if token else {}
            )
            response = client.getresponse()
            return response.status, response.read().decode()
        finally:
            client.close()

    def ask(self, name, method, path, body=None, token=...):
        """With the node's own token, unless another is given."""
        token = self.token(name) if token is ... else token
        code, text = self.fetch(name, method, path, body and json.dumps(body), token)
        return code, json.loads(text)

    def get(self, name, path):
        code, body = self.ask(name, "GET", path)
        assert code == 200, body
        return body

    def change(self, name, path, body=None, token=...):
        """Returns the epoch that the change opened."""
        code, answer = self.ask(name, "PATCH" if body else "POST", path, body, token)
        assert code == 200, answer
        return answer["epoch"]

    def status(self, name):
        return self.get(name, "/status")

    def problem(self, name, peer):
        links = {link["id"]: link for link in self.status(name)["neighbours"]}
        return links[peer]["problem"] or ""

    def settled(self, names=None, state="converged", epoch=0):
        """Wait until these nodes are in one state, and one epoch no earlier than `epoch`."""
        names, seen = list(names or self.running), {}

        def agree():
            seen.update({name: self.status(name) for name in names})
            found = {(each["state"], each["epoch"]) for each in seen.values()}
            return found == {(state, max(seen[names[0]]["epoch"], epoch))}

        until(agree, lambda: seen)
        return seen

    def schedules(self, names=None):
        return {name: self.get(name, "/schedule") for name in names or self.running}

    def reaches_optimum(self, document=None, epoch=0):
        """`document` is the scenario as it should stand by now."""
        document = document or self.document
        names = [agent["id"] for agent in document["agent"]]

        def one_plan():
            self.settled(names, epoch=epoch)
            plans = self.schedules(names)
            stamps = {(plan["epoch"], plan["interim"]) for plan in plans.values()}
            return stamps == {(plans[names[0]]["epoch"], False)} and plans

        schedules = until(one_plan)
        assert_optimal(document, schedules, self.folder)
        return schedules


class ThreadFleet(Fleet):
    """Real sockets, TLS and files, without the seconds that a process takes to start."""

    def __init__(self, folder):
        super().__init__(folder)
        self._loop, self._solver = uvloop.new_event_loop(), ThreadPoolExecutor(1)
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def call(self, function):
        async def calling():
            return function()

        return self._await(calling())

    def start(self, *names):
        services = {name: Service(self.out / name / "node.toml") for name in names or self.members}

        async def starting():
            for name, service in services.items():
                self.running[name] = service, AsyncExitStack()
                await service.start(self.running[name][1], self._solver)

        self._await(starting())

    def service(self, name):
        return self.running[name][0]

    def stop(self, *names):
        for name in names or list(self.running):
            self._await(self.running.pop(name)[1].aclose())

    def close(self):
        self.stop()
        self._solver.shutdown(cancel_futures=True)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _await(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(PATIENCE)


class ProcessFleet(Fleet):
    def command(self, name):
        return COMMAND

    def start(self, *names, together=False, options=()):
        names = names or self.members
        for group in [names] if together else [[name] for name in names]:
            configs = [self.out / name / "node.toml" for name in group]
            with (self.folder / f"{group[0]}.log").open("a") as log:
                command = [*self.command(group[0]), "node", *configs, *options]
                process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=log)
            self.running |= dict.fromkeys(group, process)

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def end(self, name, how=signal.SIGKILL):
        """Returns the exit code."""
        process = self.running[name]
        process.send_signal(how)
        code = process.wait(PATIENCE)
        self.running = {key: each for key, each in self.running.items() if each is not process}
        return code

    def close(self):
        while self.running:
            self.end(next(iter(self.running)))
        for log in self.folder.glob("*.log"):
            print(log.read_text()[-3000:])  # pytest shows it if the test has failed
            assert "Traceback" not in log.read_text()
