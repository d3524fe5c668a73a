"""What a rolling site accepts over HTTP, and what it shows while it plans again."""

import time

import pytest
from fleet import until
from kit import ROOM, car
from live_site import HOUSE, PATIENCE, change_grid, kw, planned, site, total
from slow_links import slow_links


def test_a_limit_can_be_cut_once_a_price_below_the_export_price_is_in_the_window(fleet):
    grid = {"price": [0.3, 0.1, 0.2, 0.3, 0.01, 0.3], "export_price": 0.05}
    fleet.deploy(site(passed=1.25, grid=grid))
    fleet.start()
    planned(fleet)
    assert fleet.get("ann", "/grid")["price"] == [0.1, 0.2, 0.3, 0.01]
    assert total(planned(fleet, epoch=change_grid(fleet, import_limit=15))) == kw(15)


@pytest.mark.parametrize(
    ("path", "key", "good", "bad"),
    [
        ("/grid", "import_limit", 20, -5),
        ("/grid", "export_limit", 20, -5),
        ("/agent", "min", 18, 30),
    ],
)
def test_a_list_is_checked_beyond_the_present_window(path, key, good, bad, fleet):
    fleet.deploy(site(room=ROOM))
    fleet.start("room")
    token = fleet.token("_operator" if path == "/grid" else "room")
    code, answer = fleet.ask("room", "PATCH", path, {key: [good] * 9 + [bad]}, token)
    assert code == 422 and key in answer["error"]
    fleet.change("room", path, {key: [good] * 10}, token)


def test_null_restores_the_default_or_else_the_value_in_the_config(fleet):
    fleet.deploy(site(ann=car(12, 11, shortfall_cost=2)))
    fleet.start()
    epoch = planned(fleet)["ann"]["epoch"]
    assert fleet.change("ann", "/agent", {"efficiency": None}) == epoch
    fleet.change("ann", "/agent", {"efficiency": 0.9, "max_power": 7})
    fleet.change("ann", "/agent", dict.fromkeys(["efficiency", "max_power", "shortfall_cost"]))
    (keys,) = fleet.get("ann", "/agent")["devices"]
    assert keys | {"received": 0} == car(kw(12), 11, received=0)
    code, answer = fleet.ask("ann", "PATCH", "/agent", {"eficiency": None})
    assert code == 422 and "efficiency" in answer["error"]


@pytest.mark.slow
def test_epoch_numbers_do_not_go_back_after_a_power_cut(processes):
    fleet = processes
    fleet.deploy(site())
    fleet.start(together=True)
    planned(fleet)
    for energy in range(4, 8):
        planned(fleet, epoch=fleet.change("ann", "/agent", {"energy": energy}))
    # Alone, ann can promise epochs but finish none.
    fleet.end("ann")
    fleet.start("ann")
    stored = until(lambda: fleet.get("ann", "/schedule"))["epoch"]
    promised = fleet.change("ann", "/agent", {"energy": 13})
    assert promised > stored >= 5
    fleet.end("ann")

    fleet.start(together=True)
    assert until(lambda: fleet.status("ann"))["epoch"] >= promised
    plan = planned(fleet, epoch=promised)["ann"]
    assert plan["devices"][0]["delivered"][-1] == kw(13)


@pytest.mark.slow
def test_during_an_interim_plan_each_device_is_carried_at_the_power_served(processes):
    fleet = processes
    fleet.deploy(site(timeout=60, house={"device": [HOUSE, car(1.5, 11, depart=1)]}))

    def energy():
        return time.time(), fleet.get("house", "/agent")["devices"][1]["energy"], time.time()

    with slow_links(fleet) as links:
        fleet.start(together=True)
        planned(fleet)
        # The links stop between the two steps of the commit.
        links.hold = lambda: fleet.get("house", "/schedule")["interim"]
        epoch = fleet.change("house", "/agent", {"energy": 7.5})
        until(links.hold, patience=PATIENCE)
        asked, first, answered = energy()
        time.sleep(1)
        asked_again, second, answered_again = energy()
        plan = fleet.get("house", "/schedule")
        power = plan["devices"][1]["setpoint"]
        assert plan["interim"] and power == pytest.approx(2, abs=0.1)
        seconds = (first - second) / power * 3600
        assert asked_again - answered <= seconds <= answered_again - asked

        links.hold = lambda: False
        plan = planned(fleet, epoch=epoch)["house"]
        assert plan["devices"][1]["setpoint"] == pytest.approx(10, abs=0.3)


@pytest.mark.slow
def test_a_node_that_plans_again_is_running_and_not_connecting(processes):
    fleet, states = processes, set()
    fleet.deploy(site())
    with slow_links(fleet):  # so that each step of the epoch lasts long enough to be seen
        fleet.start(together=True)
        planned(fleet)
        epoch = fleet.change("ann", "/agent", {"energy": 14})

        def has_plan():
            statuses = [fleet.status(name) for name in ("ann", "bob", "cy", "house")]
            states.update(status["state"] for status in statuses)
            return all(status["plan_epoch"] >= epoch for status in statuses)

        until(has_plan, patience=PATIENCE)
    assert states == {"running", "converged"}
