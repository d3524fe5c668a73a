"""What an owner and a site's manager do, in a browser, on real nodes, with the keyboard alone."""

import re
from datetime import UTC, datetime, timedelta

import pytest
from browsing import PHONE, all_tables_fit, fits_its_width, open_page, panel, traces
from fleet import until
from kit import car, document
from playwright.sync_api import expect

from peerwatt.node.web.server import network_view
from peerwatt.node.web.watcher import Watched, Watcher

SIZES = [
    pytest.param(PHONE, id="phone"),
    pytest.param({"width": 1280, "height": 800}, id="desk", marks=pytest.mark.slow),
]
MAX_TABS = 150


def start(fleet, rolling=True, **grid):
    """Returns when the first slot began. The later a slot, the cheaper."""
    begin = datetime.now(UTC).replace(second=0, microsecond=0) - timedelta(minutes=5)
    agents = {"ann": car(14, depart=6), "bob": car(10, depart=6)}
    made = document(
        agents | {"house": {"model": "load", "power": 4}},
        horizon={"slots": 6, "minutes": 60, "start": begin, "rolling": rolling},
        grid={"price": [0.6, 0.5, 0.4, 0.3, 0.2, 0.1], "import_limit": 20} | grid,
        network={"shape": "complete", "timeout": 3},
    )
    fleet.deploy(made)
    fleet.start()
    return begin


def url(fleet, name):
    return f"http://127.0.0.1:{fleet.hosts[name][2]}"


def tab_to(page, control):
    expect(control).to_be_visible()
    for _ in range(MAX_TABS):
        page.keyboard.press("Tab")
        if control.evaluate("each => each === document.activeElement"):
            return
    pytest.fail(f"the keyboard does not reach {control}")


def enter(page, label, text, submit=True):
    tab_to(page, page.get_by_label(label).first)
    page.keyboard.press("Control+a")
    page.keyboard.type(text)
    if submit:
        page.keyboard.press("Enter")


def press(page, name):
    tab_to(page, page.get_by_role("button", name=name))
    page.keyboard.press("Enter")


def enter_departure(page, moment):
    tab_to(page, page.get_by_role("button", name="Save"))  # so that it begins at the month
    tab_to(page, page.get_by_label("Departure"))
    page.keyboard.type(f"{moment:%m%d%Y}")
    page.keyboard.press("Tab")
    page.keyboard.type(f"{moment:%I%M%p}"[:5])
    press(page, "Save")


def refusal(page, label):
    return page.locator(".field", has=page.get_by_label(label)).locator(".refusal")


def is_sound(page, refusals=()):
    """Chromium itself logs each refusal, and nothing else may be in the console."""
    logged = [
        re.sub(r"Failed to load resource: .* status of (\d+).*", r"\1", x) for x in page.errors
    ]
    return logged == list(refusals) and fits_its_width(page) and all_tables_fit(page)


def owners_page(browser, fleet, size):
    page = open_page(browser, url(fleet, "ann"), viewport=size, timezone_id="Asia/Tokyo")
    enter(page, "Token", fleet.token("ann"))
    return page, panel(page, "Car")


@pytest.mark.parametrize("size", SIZES)
def test_an_owner_changes_the_departure_charges_now_leaves_and_joins(browser, fleet, size):
    begin = start(fleet)

    def at(hours):
        return f"{begin + timedelta(hours=hours):%H:%M}"

    page, own = owners_page(browser, fleet, size)
    expect(own).to_contain_text(f"14 kWh by {at(6)}")
    expect(own).to_contain_text(f"NowWaitNextCharge at 7 kW from {at(4)}")
    expect(own).to_contain_text("Costs2.10")
    assert own.bounding_box()["y"] < 150

    enter_departure(page, begin - timedelta(hours=1))
    expect(refusal(page, "Departure")).to_have_text("That time has passed.")
    enter_departure(page, begin + timedelta(hours=3))
    expect(own).to_contain_text(f"14 kWh by {at(3)}")
    expect(own).to_contain_text(f"Charge at 7 kW from {at(1)}")
    until(
        lambda: (
            traces(page, "This node's plan")["ann"] == pytest.approx([0, 7, 7, 0, 0, 0], abs=0.02)
        )
    )

    press(page, "Charge now")
    expect(own).to_contain_text("NowCharge at 7 kW")
    enter(page, "Energy still needed", "30")
    expect(own).to_contain_text("short, because it cannot charge faster than 7 kW")

    with page.expect_download() as download:
        press(page, "Download CSV")
    assert download.value.path().read_text().startswith("start,minutes,agent,device,energy kWh")

    press(page, "Leave the network")
    expect(page.locator(".alerts")).to_contain_text("This agent has left the network.")
    press(page, "Join the network")
    expect(own).to_contain_text("NowCharge at 7 kW")
    assert is_sound(page)


@pytest.mark.slow
def test_the_nodes_refusal_shows_beside_its_field(browser, fleet):
    start(fleet, rolling=False)
    page, own = owners_page(browser, fleet, PHONE)
    enter(page, "Energy still needed", "-1")
    expect(refusal(page, "Energy")).to_have_text("It cannot be below 0.")
    enter(page, "Energy still needed", "99")
    expect(refusal(page, "Energy")).to_contain_text("its stay allows 42")
    expect(own).to_contain_text("14 kWh by")
    assert page.get_by_label("Energy").input_value() == "99" and is_sound(page, ["422"])


@pytest.mark.slow
@pytest.mark.parametrize("size", SIZES)
def test_a_manager_cuts_the_limit_sees_who_goes_short_and_who_is_silent(browser, fleet, size):
    start(fleet)
    watcher = Watcher([Watched(url(fleet, name), name) for name in fleet.members], fleet.token)
    with network_view(watcher) as view:
        page = open_page(browser, view, viewport=size)
        limits, alerts, rows = panel(page, "Limits"), page.locator(".alerts"), page.locator(".stay")
        expect(limits).to_contain_text("4 kW of 20 kW")
        expect(rows.filter(has_text="ann")).to_contain_text("on time")
        expect(panel(page, "Schedule").locator(".annotation")).to_have_text("now")
        expect(alerts).to_be_empty()

        tab_to(page, page.get_by_text("Change a limit"))
        page.keyboard.press("Enter")
        enter(page, "New size", "6", submit=False)
        enter(page, "Operator's token", fleet.token("ann"))
        expect(refusal(page, "Operator's token")).to_have_text("That token was refused.")
        enter(page, "Operator's token", fleet.token("_operator"))
        expect(alerts).to_contain_text(re.compile(r"2 agents go short: ann \(7\.\d+ kWh\) and bob"))
        expect(rows.filter(has_text="bob")).to_contain_text("kWh short")
        expect(limits).to_contain_text("6 kW of 6 kW")

        enter(page, "New size", "3")
        expect(alerts).to_contain_text("Overload. Connection: 1 kW too much.")
        assert alerts.bounding_box()["y"] < limits.bounding_box()["y"]

        fleet.stop("bob")
        expect(alerts).to_contain_text("No answer from bob.")
        expect(rows.nth(1)).to_have_text("bob✕ no answer")
        assert is_sound(page, ["401"])


@pytest.mark.slow
def test_a_meter_shows_by_phase_and_its_silence_in_plain_words(browser, fleet):
    start(fleet, fuse=32, meter="house")
    watcher = Watcher([Watched(url(fleet, name), name) for name in fleet.members], fleet.token)
    with network_view(watcher) as view:
        page, (own, _) = open_page(browser, view), owners_page(browser, fleet, PHONE)
        for each in page, own:
            expect(each.locator(".alerts")).to_contain_text("The meter of the connection is silent")

        def is_shown():
            fleet.ask("house", "POST", "/meter", {"currents": [6, 7, 45]})
            return "Connection, L3: 13 A too much." in page.locator(".alerts").inner_text()

        until(is_shown)
        expect(panel(page, "Limits")).to_contain_text("45 A of 32 A")
        expect(own.locator(".alerts")).to_contain_text("over a limit")
        assert traces(page, "Fuses and circuits")["fuse"][0] == pytest.approx(32)
        assert is_sound(page) and is_sound(own)
