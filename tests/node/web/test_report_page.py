"""The report, in a browser with no network."""

import pytest
from browsing import (
    PHONE,
    all_tables_fit,
    card,
    chromium,
    fits_its_width,
    open_page,
    panel,
    shows_no_markup,
    traces,
)
from kit import bundled_document, car, document
from page_cases import CASES, MARKUP, solved
from playwright.sync_api import expect
from typer.testing import CliRunner

from peerwatt.node.cli import app
from peerwatt.node.web.report import render

QUICK = {"markup-lines"}


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def opened(browser, tmp_path, scenario, **options):
    path = tmp_path / "report.html"
    path.write_text(render(*solved(scenario)), "utf-8")
    return open_page(browser, path.as_uri(), offline=True, **options)


def test_a_saved_run_opens_offline_in_the_scenarios_own_time(browser, tmp_path):
    path = tmp_path / "shared" / "microgrid.html"
    for words in ["run", "--simulate", "--out", tmp_path], ["report", tmp_path, "-o", path]:
        assert CliRunner().invoke(app, list(map(str, words))).exit_code == 0
    page = open_page(browser, path.as_uri(), offline=True, timezone_id="Pacific/Auckland")
    expect(card(page, "Peak draw")).to_have_text("22 kW")
    drawn = traces(page, "Schedule")
    assert max(drawn["acting alone"]) > max(drawn["import limit"]) == 22
    expect(panel(page, "Schedule").locator(".xtick").first).to_have_text("12:0016 Mar")
    for label in "power (kW)", "charge (kWh)", "temperature (°)":
        expect(panel(page, "Devices").get_by_text(label).first).to_be_visible()

    panel(page, "Schedule").get_by_role("button", name="solar").click()
    expect(panel(page, "Schedule").locator(".barlayer .trace")).to_have_count(7)
    page.emulate_media(color_scheme="dark")
    background = panel(page, "Schedule").evaluate("each => getComputedStyle(each).backgroundColor")
    assert background != "rgb(255, 255, 255)"
    expect(page.locator(".main-svg").first).to_have_css("background-color", background)
    assert page.errors == [] and page.asked == [path.as_uri()]


@pytest.mark.parametrize(
    "case", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES]
)
def test_every_kind_of_result_is_drawn_on_a_phone(browser, tmp_path, case):
    page = opened(browser, tmp_path, CASES[case](), viewport=PHONE)
    expect(card(page, "Certainty")).to_be_visible()
    expect(page.locator(".plot:not(.js-plotly-plot):visible")).to_have_count(0)
    assert page.errors == [] and shows_no_markup(page) and fits_its_width(page)
    assert all_tables_fit(page)
    if case == "markup":
        assert page.title().startswith(MARKUP)
        for title in "Circuits", "Devices":
            expect(panel(page, title)).to_contain_text(MARKUP)
    if case == "markup-lines":
        for title in "Grid", "Price":
            expect(panel(page, title).locator("svg text", has_text="onerror")).to_have_text(MARKUP)
    if case == "infeasible":
        expect(panel(page, "Schedule")).to_contain_text("best effort")
        expect(panel(page, "Price")).to_have_count(0)


def test_ticks_fall_on_slots_at_round_times_and_no_table_is_cut_off(browser, tmp_path):
    agents = {"a": car(9), "b": car(7, shortfall_cost=0.1)}
    grid = {"price": [0.2, 0.3] * 7, "import_limit": 3, "fuse": 16, "demand_charge": 0.5}
    page = opened(browser, tmp_path, document(agents, 14, 20, grid=grid), viewport=PHONE)
    ticks = panel(page, "Schedule").locator(".xtick")
    expect(ticks).to_have_text(["0:00", "1:00", "2:00", "3:00", "4:00"])
    assert all_tables_fit(page) and page.locator(".table.stacked").count()
    page.set_viewport_size({"width": 1280, "height": 800})
    expect(ticks.nth(1)).to_have_text("0:20")
    expect(page.locator(".table.stacked")).to_have_count(0)
    assert traces(page, "Fuses")["fuse"][0] == 16 and page.errors == []


@pytest.mark.slow
def test_any_car_of_a_fleet_can_be_found(browser, tmp_path):
    page = opened(browser, tmp_path, bundled_document("ev-fleet"))
    devices = panel(page, "Devices")
    expect(devices.locator("h3")).to_have_count(9)
    devices.get_by_role("button", name="Show more").click()
    expect(devices.locator("h3")).to_have_count(27)
    devices.get_by_label("Find").fill("car-50")
    expect(devices.locator("h3")).to_have_text(["car-50 ev"])
    assert page.errors == []
