"""One version's processes on loopback, reached as their owners would reach them."""

import http.client
import json
import re
import subprocess
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import NamedTuple

from fleet import free_port, until


class Reply(NamedTuple):
    code: int
    kind: str
    body: object


def fetch(port, route, body=None, token=None):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as client:
        client.request(*route.split(), body, {"Authorization": f"Bearer {token}"} if token else {})
        response = client.getresponse()
        kind, text = response.headers.get_content_type(), response.read().decode()
    return Reply(response.status, kind, json.loads(text) if kind == "application/json" else text)


@contextmanager
def process(version, log, *arguments):
    with log.open("a") as file:
        started = subprocess.Popen(
            [*version.command, *map(str, arguments)],
            cwd=log.parent,
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
        )
    try:
        yield started
    finally:
        started.terminate()
        with suppress(subprocess.TimeoutExpired):
            started.wait(20)
        started.kill()
        started.wait()


@contextmanager
def view(version, log, *arguments):
    """The port of the network view that this command serves."""
    with process(version, log, *arguments):
        address = r"http://127\.0\.0\.1:(\d+)\s"  # the first that is printed
        port = int(until(lambda: re.search(address, log.read_text()), log.read_text)[1])
        until(lambda: fetch(port, "GET /"), log.read_text)
        yield port


class Network(ExitStack):
    """A deployment. The nodes that are started in a `with` block stop at its end."""

    def __init__(self, version, scenario, names, folder):
        super().__init__()
        self.names, self.out, self.log = list(names), folder / "out", folder / "nodes.log"
        self.ports = {name: free_port() for name in names}
        lines = [f"{name} 127.0.0.1 {free_port()} {self.ports[name]}\n" for name in names]
        folder.mkdir(exist_ok=True)
        (folder / "hosts").write_text("".join(lines))
        version("deploy", scenario, "--hosts", folder / "hosts", "--out", self.out)

    def start(self, version, names):
        configs = [self.out / name / "node.toml" for name in names]
        started = self.enter_context(process(version, self.log, "node", *configs))

        def up():
            assert started.poll() is None, self.log.read_text()
            return all(self.ask(name, "GET /status") for name in names)

        until(up, self.log.read_text)

    def url(self, name):
        return f"http://127.0.0.1:{self.ports[name]}"

    def ask(self, name, route, body=None):
        """With the token that the route takes."""
        holder = "_operator" if route == "PATCH /grid" else name
        token = (self.out / holder / "token").read_text().strip()
        return fetch(self.ports[name], route, body, token)

    def read(self, path):
        return {name: self.ask(name, f"GET {path}").body for name in self.names}

    def settle(self, epoch=0):
        """Wait until all have met, and serve one finished plan of this epoch or a later one."""

        def agreed():
            states, plans = self.read("/status").values(), self.read("/schedule")
            links = [link for state in states for link in state["neighbours"]]
            epochs = {plan.get("epoch", -1) for plan in plans.values()}
            return (
                all(state["state"] == "converged" for state in states)
                and all(link["round_trip"] is not None for link in links)
                and not any(plan.get("interim", True) for plan in plans.values())
                and epochs == {max(*epochs, epoch)}
                and plans
            )

        return until(agreed, lambda: (self.read("/status"), self.log.read_text()))
