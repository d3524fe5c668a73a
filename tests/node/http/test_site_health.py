"""What `/status`, `/metrics`, `/limits` and `peerwatt status` say of a site in trouble."""

import logging
import math

import pytest
from fleet import until
from kit import command
from live_site import PATIENCE, change_grid, kw, planned, site
from prometheus_client.parser import text_string_to_metric_families

from peerwatt.node import problems


def metrics(fleet, name):
    families = text_string_to_metric_families(fleet.fetch(name, "GET", "/metrics")[1])
    return {
        each.name.removeprefix("peerwatt_"): each.samples[-1].value
        for each in families
        if each.samples
    }


def printed(fleet, name):
    return command("status", f"127.0.0.1:{fleet.hosts[name][2]}").stdout


def test_an_overload_and_a_best_effort_are_public_and_the_totals_are_not(fleet):
    fleet.deploy(site())
    fleet.start()
    planned(fleet)
    calm = metrics(fleet, "ann")
    assert 0 < calm["replan_seconds"] < PATIENCE and 0 <= calm["plan_age_seconds"] < PATIENCE
    assert not any(calm[key] for key in ("overload_watts", "cut_watts", "best_effort", "fallback"))
    assert fleet.get("ann", "/limits")["limits"][0]["planned"][0] == kw(20)
    for path in "/limits", "/outlook":
        assert fleet.fetch("ann", "GET", path)[0] == 401

    planned(fleet, "infeasible", change_grid(fleet, import_limit=3))
    troubled = metrics(fleet, "ann")
    assert (troubled["overload_watts"], troubled["best_effort"]) == (pytest.approx(1000, abs=20), 1)
    assert "OVERLOAD 1 kW; best effort" in (line := printed(fleet, "ann")) and " old  took " in line

    age = fleet.status("ann")["plan_age"]
    fleet.stop()
    fleet.start("ann")
    assert fleet.status("ann")["plan_age"] > age


def test_a_meters_age_its_reading_and_the_fallback_without_it(fleet):
    fleet.deploy(site(grid={"meter": "house", "fuse": 32}))
    fleet.start()
    planned(fleet)
    silent = metrics(fleet, "ann")
    assert (silent["meter_age_seconds"], silent["fallback"]) == (math.inf, 1)
    assert silent["cut_watts"] == pytest.approx(16000, abs=50)
    assert "cut 16 kW; fallback; grid meter never read" in printed(fleet, "ann")
    assert [each["kind"] for each in fleet.status("ann")["problems"]] == ["stale"]

    fleet.ask("house", "POST", "/meter", {"currents": [5, 6, 42]})
    limits = fleet.get("house", "/limits")["limits"]
    phases = [each for each in limits if each["phase"] and each["direction"] == "import"]
    assert [each["measured"] for each in phases] == pytest.approx([5, 6, 42])
    assert [each["overload"][0] for each in phases] == pytest.approx([0, 0, 10], abs=0.1)
    until(lambda: metrics(fleet, "ann")["meter_age_seconds"] < 15)
    assert fleet.status("ann")["fallback"] is False


def test_a_fault_that_returns_after_it_has_expired_is_logged_again(monkeypatch, caplog):
    monkeypatch.setattr(problems, "QUIET", 0)
    found = problems.Problems(logging.LoggerAdapter(logging.getLogger("peerwatt")))
    for lasts in 0, 600, 600:
        found.set("charger A", "frame", "it sent a malformed frame", lasts)
    assert caplog.text.count("malformed frame") == 2
