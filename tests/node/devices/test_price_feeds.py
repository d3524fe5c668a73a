"""Price feeds, against a local server with replies of our own in the four formats."""

import json
import threading
import time
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from kit import car, command, document, simulated
from live_site import site
from wallboxes import soon

from peerwatt.node.devices import fetching
from peerwatt.protocol.errors import PeerwattError
from peerwatt.scenarios.tables import feeds
from peerwatt.scenarios.tables.series import CsvSeries

# Berlin's day of 25 hours. Each quarter hour has its own price, in EUR/MWh.
LONG_DAY = datetime(2025, 10, 25, 22, tzinfo=UTC)
QUARTER = timedelta(minutes=15)
PRICES = [-20.0 + 3 * k for k in range(100)]
HOURLY = [sum(PRICES[k : k + 4]) / 4000 for k in range(0, 100, 4)]


def rows(prices=PRICES, start=LONG_DAY, step=QUARTER):
    return [(start + k * step, start + (k + 1) * step, price) for k, price in enumerate(prices)]


def energy_charts(rows):
    seconds = [int(start.timestamp()) for start, _, _ in rows]
    return {"/": {"unix_seconds": seconds, "price": [x[2] for x in rows], "unit": "EUR / MWh"}}


def awattar(rows):
    data = [
        {"start_timestamp": 1000 * start.timestamp(), "end_timestamp": 1000 * end.timestamp()}
        | {"marketprice": price, "unit": "Eur/MWh"}
        for start, end, price in rows
    ]
    return {"/": {"object": "list", "data": data}}


def octopus(rows):
    results = [
        {"valid_from": f"{start:%FT%TZ}", "valid_to": f"{end:%FT%TZ}"}
        | {"value_exc_vat": 99, "value_inc_vat": price and price / 10}
        for start, end, price in reversed(rows)
    ]
    paths = ["/", "/?page=2", "/?page=3", None]
    return {
        path: {"next": paths[k + 1], "results": results[40 * k : 40 * k + 40]}
        for k, path in enumerate(paths[:-1])
    }


def energi(rows):
    records = [
        {"TimeUTC": f"{start:%FT%T}", "PriceArea": area, "DayAheadPriceEUR": each}
        for start, _, price in reversed(rows)
        for area, each in (("DK1", price), ("DK2", 500))
    ]
    return {"/": {"records": records}}


class Feed(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.calls.append((time.monotonic(), self.path))
        reply = self.server.pages.get(self.path, 404)
        time.sleep(self.server.delay)
        status, headers = reply if isinstance(reply, tuple) else (200, {})
        self.send_response(reply if isinstance(reply, int) else status)
        for header in headers.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(reply if isinstance(reply, bytes) else json.dumps(reply).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def feed(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Feed) as server:
        server.pages, server.calls, server.delay = {}, [], 0
        server.url, server.handle_error = f"http://127.0.0.1:{server.server_port}/", lambda *_: None
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def day(feed, **keys):
    horizon = {"slots": 25, "start": datetime(2025, 10, 26), "timezone": "Europe/Berlin"}
    house = {"model": "load", "power": 1}
    return document({"house": house}, horizon=horizon, grid={"price": {"url": feed.url} | keys})


@pytest.mark.parametrize("format", [energy_charts, awattar, octopus, energi])
def test_each_format_gives_the_prices_of_a_day_of_25_hours_with_a_null(feed, format):
    feed.pages = format(rows([*PRICES[:9], None, *PRICES[10:]]))
    keys = {"where": {"PriceArea": "DK1"}} if format is energi else {}
    expected = [*HOURLY[:2], HOURLY[2] - 3 / 4000, *HOURLY[3:]]  # the price before it stands in
    result = simulated(day(feed, scale=1.2, add=0.15, **keys))
    assert result["price"] == pytest.approx([1.2 * each + 0.15 for each in expected], abs=1e-6)
    assert len(feed.calls) == len(feed.pages)


def test_a_stray_row_far_ahead_covers_no_slot():
    hours = [0, 1, 24 * 365]
    cached = feeds.CachedFeed(prices=[(3600 * k, 3600 * (k + 1), 0.1) for k in hours])
    _, covered = feeds.by_slot(
        cached, CsvSeries(url="http://feed.test"), 3600 * np.arange(9.0), "kW"
    )
    assert covered == 2


def test_a_url_names_the_days_of_the_plan(feed):
    feed.pages = {"/?start=2025-10-26&end=2025-10-27": energy_charts(rows())["/"]}
    result = simulated(day(feed, url=feed.url + "?start={today}&end={tomorrow}"))
    assert result["price"] == pytest.approx(HOURLY, abs=1e-6)


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (b"<!doctype html><p>Log in", "a web page"),
        (b"\xff\x00", "not the JSON of"),
        (b"[" * 100_000, "not the JSON of"),
        ({"unix_seconds": [1761429600], "price": [None]}, "no prices"),
        ({"unix_seconds": [1761429600, 1761433200], "price": [1]}, "cannot be read"),
        ({"unix_seconds": [1761429600], "price": [float("nan")]}, "cannot be read"),
        ({"unix_seconds": [1761429600], "price": [1e12]}, "cannot be read"),
        ({"data": [{"start_timestamp": 1761429600000}]}, "no field 'marketprice'"),
        (energi(rows())["/"], "pick with where"),
        (b" " * (4 * 2**20 + 1), "over 4 MiB"),
        (503, "HTTP 503"),
        ((429, {"Retry-After": f"Mon, 01 Jan {10**20} 00:00:00 GMT"}), "HTTP 429"),
        ((302, {"Location": "http://127.0.0.1:1/"}), "another host"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_bad_reply_is_an_error_at_first_and_later_leaves_the_last_prices(feed, reply, words):
    feed.pages = {"/": reply}
    with pytest.raises(PeerwattError, match=f"grid.price: 127.0.0.1: .*{words}"):
        simulated(day(feed))
    feed.pages = awattar(rows())
    simulated(day(feed))
    feed.pages = {"/": reply}
    result = simulated(day(feed))
    assert result["price"] == pytest.approx(HOURLY, abs=1e-6)
    assert any(words in each for each in result["warnings"])


def test_a_slow_feed_is_given_up(feed, monkeypatch):
    monkeypatch.setattr(fetching, "TIMEOUT", 0.1)
    feed.pages, feed.delay = awattar(rows()), 2
    with pytest.raises(PeerwattError, match="no answer in time"):
        simulated(day(feed))


def test_retry_after_is_obeyed_from_one_run_to_the_next(feed, tmp_path):
    feed.pages = {"/": (429, {"Retry-After": "600"})}
    (path := tmp_path / "day.json").write_text(json.dumps(day(feed), default=str))
    done = command("run", path, "--simulate")
    assert done.returncode == 1 and "HTTP 429, and asks for a pause of 600 s" in done.stderr
    with pytest.raises(PeerwattError, match="asked not to be called before"):
        simulated(day(feed))
    assert len(feed.calls) == 1


def test_one_node_fetches_for_a_live_site_through_a_429_an_outage_and_a_restart(
    fleet, feed, monkeypatch, caplog
):
    for name, seconds in {"FIRST_RETRY": 0.1, "OFTEN": 0.5, "SELDOM": 0.5, "LOOK": 0.05}.items():
        monkeypatch.setattr(fetching, name, seconds)
    made = site(timeout=2, grid={"price": {"url": feed.url + "?key=hush"}})
    made["agent"] = [{"id": name} | car(3) for name in ("ann", "bob")]

    def publish(*prices):
        hours = rows(prices, made["horizon"]["start"], timedelta(hours=1))
        feed.pages = {"/?key=hush": awattar(hours)["/"]}

    def planned_at(*prices):
        for name in fleet.running:
            soon(lambda: fleet.get(name, "/schedule")["price"] == pytest.approx(prices, abs=1e-3))  # noqa: B023

    def problems():
        return [each["problem"] for x in fleet.running for each in fleet.status(x)["problems"]]

    feed.pages = {"/?key=hush": (429, {"Retry-After": "2"})}
    fleet.deploy(made)
    assert (fleet.out / "ann" / "node.toml").stat().st_mode & 0o777 == 0o600
    fleet.start()
    soon(lambda: "429" in "".join(problems()))
    assert "no prices yet" in "".join(fleet.get("ann", "/grid")["warnings"])
    publish(300, 100, 200, 400)
    planned_at(0.3, 0.1, 0.2, 0.4)
    assert feed.calls[1][0] - feed.calls[0][0] >= 1.9
    publish(300, 250, 50, 400)
    planned_at(0.3, 0.25, 0.05, 0.4)
    assert len(list(fleet.out.glob("*/state/feed-*.json"))) == 1
    feed.pages = {"/?key=hush": b"<html>"}
    fleet.stop()
    fleet.start()
    (problem,) = soon(problems)
    assert "web page" in problem and "web page" in caplog.text and "hush" not in caplog.text
    fleet.settled(epoch=fleet.change("bob", "/agent", {"energy": 2}))
    planned_at(0.3, 0.25, 0.05, 0.4)
    body = {"price": {"url": feed.url}}
    assert fleet.ask("ann", "PATCH", "/grid", body, fleet.token("_operator"))[0] == 422
    assert "hush" not in json.dumps([fleet.get("ann", path) for path in ("/grid", "/status")])
