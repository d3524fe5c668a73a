"""`peerwatt watch`: on stand-in nodes, and on a private deployment behind HTTPS."""

import asyncio
import json
import urllib.request
from contextlib import AsyncExitStack

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer
from browsing import PATIENCE, Running, chromium, open_page, panel, traces
from fleet import free_port, until
from kit import command
from page_cases import depot
from playwright.sync_api import expect

from peerwatt.node.web import targets
from peerwatt.node.web.snapshot import snapshot
from peerwatt.node.web.watcher import Watched, Watcher
from peerwatt.protocol.errors import InputError


def stand_in(name, *neighbours, power=(1, 2), **replies):
    """A node's replies by route. A neighbour is (id, direction, connected)."""
    status = {"id": name, "state": "converged", "algorithm": "edge-admm", "epoch": 1, "round": 9}
    status |= {"members": 2, "gap": 0, "violation": 0, "waiting_for": [], "plan_epoch": 1}
    keys = "id", "direction", "connected"
    return {
        "status": status | {"neighbours": [dict(zip(keys, n, strict=True)) for n in neighbours]},
        "grid": {"unit": "kW", "price": [1, 1], "export_price": [1, 1]},
        "trace": {},
        "limits": {},
        "schedule": {"power": power, "price": [1] * len(power)},
    } | replies


class Watching(AsyncExitStack):
    async def start(self, *stand_ins, names=(), token_of=lambda _: None):
        self.requests, nodes = [], []
        for place, replies in enumerate(stand_ins):
            url = str((await self._serve(place, replies)).make_url("")).rstrip("/")
            nodes.append(Watched(url, names[place] if names else None))
        self.watcher = Watcher(nodes, token_of)
        await self.enter_async_context(self.watcher.running())

    async def _serve(self, place, replies):
        async def answer(request):
            route = request.match_info["route"]
            self.requests.append((place, request.method, request.headers.get("Authorization")))
            return web.json_response(replies[route])

        app = web.Application()
        app.router.add_route("*", "/{route}", answer)
        return await self.enter_async_context(TestServer(app))

    async def seen(self, settled=lambda shown: True):
        async with asyncio.timeout(PATIENCE):
            while True:
                await self.watcher.look()
                shown = await snapshot(self.watcher)
                read = all(node["state"] != "unread" for node in shown["nodes"])
                if read and shown["status"] and settled(shown):
                    return shown
                await asyncio.sleep(0.1)


async def test_links_are_joined_from_both_ends_and_strangers_are_marked():
    async with Watching() as watching:
        await watching.start(
            stand_in("a", ("b", "in", True), ("c", "both", True)),
            stand_in("b", ("a", "out", False), power=(5, -2)),
            stand_in("x", status=["something", "else"]),
        )
        shown = await watching.seen()
    states = [node["state"] for node in shown["nodes"]]
    assert states == ["converged", "converged", "unreachable", "not-watched"]
    assert "not a peerwatt node" in shown["nodes"][2]["note"]
    assert shown["links"] == [
        {"ends": ("b", "a"), "one_way": True, "state": "down"},
        {"ends": ("a", "c"), "one_way": False, "state": "up"},
    ]
    assert shown["plan"]["total"] == [6, 0]
    assert {method for _, method, _ in watching.requests} == {"GET"}


async def test_a_problem_reaches_the_page_with_its_kind():
    replies = stand_in("a")
    replies["status"]["problems"] = [{"source": "meter", "kind": "stale", "problem": "it is old"}]
    async with Watching() as watching:
        await watching.start(replies)
        assert (await watching.seen())["nodes"][0]["problems"][0].kind == "stale"


async def test_a_new_plan_is_fetched_and_one_for_other_slots_is_left_out():
    changing = stand_in("a")
    async with Watching() as watching:
        await watching.start(changing, stand_in("b", power=(1, 2, 3)))
        assert (await watching.seen())["planned"] == 1
        changing["schedule"]["power"] = [7, 7]
        changing["status"] |= {"epoch": 2, "plan_epoch": 2}
        await watching.seen(lambda shown: shown["plan"]["total"] == [7, 7])


async def test_nothing_is_read_until_somebody_looks_and_a_token_goes_only_to_its_node():
    async with Watching() as watching:
        twins = stand_in("a"), stand_in("a")
        await watching.start(*twins, names=["a", "b"], token_of=lambda name: f"{name}-token")
        await asyncio.sleep(0.3)
        assert watching.requests == []
        shown = await watching.seen()
    assert shown["nodes"][1]["note"] == "it answers as a"
    assert {each for each in watching.requests if each[2]} == {(0, "GET", "Bearer a-token")}


async def test_an_operators_change_goes_once_to_each_part_of_a_split_network():
    async with Watching() as watching:
        await watching.start(
            stand_in("a", ("b", "both", True)),
            stand_in("b", ("a", "both", True), ("c", "both", False)),
            stand_in("c", ("b", "both", False), ("d", "both", False)),
        )
        shown = await watching.seen()
        code, _ = await watching.watcher.change_grid(b"{}", "Bearer operator")
    changes = [each for each in watching.requests if each[1] == "PATCH"]
    assert code == 200 and changes == [(k, "PATCH", "Bearer operator") for k in (0, 2)]
    assert shown["nodes"][3]["note"] == "its neighbours cannot reach it"


def test_arguments_are_checked(tmp_path):
    given = ["garage=127.0.0.1", "http://localhost:81/", "http://localhost:81"]
    assert [(each.name, each.url) for each in targets.nodes(given)] == [
        ("garage", "http://127.0.0.1:8400"),
        (None, "http://localhost:81"),
    ]
    (tmp_path / "text").write_text("a line that is long enough\nand another")
    for attempt, words in [
        (lambda: targets.nodes(["ftp://localhost"]), "not a URL"),
        (lambda: targets.nodes(["http://me:secret@localhost"]), "no user"),
        (lambda: targets.nodes(["a=localhost:1", "a=localhost:2"]), "given twice"),
        (lambda: targets.tokens(tmp_path), "holds no <id>/token"),
        (lambda: targets.tokens(tmp_path / "text"), "one line"),
        (lambda: targets.tokens(tmp_path / "absent"), "absent"),
        (lambda: targets.trusting(tmp_path / "text"), "not a CA certificate"),
    ]:
        with pytest.raises(InputError, match=words):
            attempt()


@pytest.mark.slow
def test_private_nodes_behind_https_need_their_tokens_and_their_authority(tmp_path):
    names, ports, out = ["car-1", "car-2"], [free_port() for _ in range(4)], tmp_path / "site"
    (tmp_path / "depot.json").write_text(json.dumps(depot()))
    lines = [f"{name} 127.0.0.1 {ports[k]} {ports[k + 2]}\n" for k, name in enumerate(names)]
    (tmp_path / "hosts").write_text("".join(lines))
    options = "--out", out, "--hosts", tmp_path / "hosts", "--https", "--private"
    command("deploy", tmp_path / "depot.json", *options, check=True)
    urls, ca = [f"https://127.0.0.1:{port}" for port in ports[2:]], out / "_operator" / "ca.pem"

    def watched(wanted, *options):
        with Running("watch", *urls, "--listen", "127.0.0.1:0", *options) as watch:
            url = watch.after("network view:")

            def look():
                with urllib.request.urlopen(f"{url}/network") as reply:
                    return wanted(json.load(reply))

            return until(look)

    with Running("node", *(out / name / "node.toml" for name in names)), chromium() as browser:
        plan = watched(lambda d: d.get("planned") == 2 and d["plan"], "--ca", ca, "--tokens", out)
        assert sum(plan["total"]) == pytest.approx(16, rel=1e-3)
        watched(lambda d: d["hidden"] == [["it needs a token", 2]] and "plan" not in d, "--ca", ca)
        watched(lambda d: "--ca" in (d["nodes"][0]["note"] or ""))

        page = open_page(browser, urls[0], ignore_https_errors=True)
        expect(panel(page, "Access")).to_contain_text("The plan is private")
        assert page.errors == []
        for name, words in ("car-2", "refused"), ("car-1", "Net power"):
            page.get_by_label("Token", exact=True).fill((out / name / "token").read_text().strip())
            page.get_by_role("button", name="Show the plan").click()
            expect(page.locator("main")).to_contain_text(words)
        assert sum(traces(page, "This node's plan")["car-1"]) == pytest.approx(10, rel=1e-3)
