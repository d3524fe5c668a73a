"""The node's page and the network view, in a browser, on real nodes."""

import json
import re
import urllib.request

import pytest
from browsing import Running, card, fits_its_width, open_page, panel, shows_no_markup, traces
from fleet import until
from kit import car, command, document
from page_cases import CASES, MARKUP, PRICES
from playwright.sync_api import expect

DESK = {"width": 1280, "height": 1600}  # all of the page is in reach of the mouse


def kept(tmp_path, scenario, *options):
    path = tmp_path / "scenario.json"
    path.write_text(json.dumps(scenario, default=str))
    return Running("run", path, "--keep", *options)


def state(page):
    return page.locator("header .state")


@pytest.mark.slow
def test_the_pages_follow_a_run_from_its_start_through_a_death(browser, tmp_path):
    # One model waits for a file, so that the pages are open before the first round.
    (tmp_path / "gated.py").write_text(
        "import multiprocessing, pathlib, time\n"
        "import numpy, peerwatt\n"
        "def load(horizon):\n"
        "    gate = pathlib.Path(__file__).with_name('go')\n"
        "    for _ in range(2400 if multiprocessing.parent_process() else 0):\n"
        "        if not gate.exists():\n"
        "            time.sleep(0.05)\n"
        "    return peerwatt.Resource(power=numpy.ones(horizon.slots))\n"
    )
    agents = {"car": car(10), "van": car(5), "house": {"model": "gated.py:load"}}
    grid = {"price": PRICES, "import_limit": 9}
    scenario = document(agents, grid=grid, name=MARKUP, network={"timeout": 3})
    with kept(tmp_path, scenario, "--processes", 0) as run:
        view = open_page(browser, run.after("network view:"), viewport=DESK)
        own = open_page(browser, run.after("car "), viewport={"width": 360, "height": 700})
        assert run.said[0].startswith("network view:")
        for page, title in (view, "Schedule"), (own, "This node's plan"):
            expect(panel(page, title)).to_contain_text("No plan has been agreed yet")
            expect(state(page)).not_to_contain_text("converged")

        (tmp_path / "go").touch()
        expect(panel(view, "Network").locator(".legend")).to_contain_text("3 converged")
        expect(card(view, "Links up")).to_have_text("3 of 3")
        expect(panel(view, "Schedule")).not_to_contain_text("only")
        drawn = traces(view, "Schedule")
        assert sum(drawn["car"]) == pytest.approx(10, rel=1e-3)
        assert max(drawn["net total"]) == pytest.approx(9, rel=1e-3)
        assert drawn["import limit"][0] == 9
        assert traces(view, "Price")["network price"][1] == pytest.approx(PRICES[2], rel=0.02)
        until(lambda: (traces(view, "Convergence")["gap"][-1] or 1) <= 1e-4)
        expect(state(own)).to_have_text("● converged")
        expect(panel(own, "Links").locator("tr", has_text="van")).to_contain_text(" ms")
        assert sum(traces(own, "This node's plan")["car"]) == pytest.approx(10, rel=1e-3)

        expect(view.locator("h1")).to_have_text(MARKUP)
        expect(own.locator("header")).to_contain_text(MARKUP)
        assert shows_no_markup(view) and shows_no_markup(own) and fits_its_width(own)

        def picked():  # a click may fall into a redrawing
            panel(view, "Network").locator(".point").nth(1).click(force=True, delay=200)
            return panel(view, "Agents").get_by_role("link").all_inner_texts() == ["van"]

        until(picked)
        panel(view, "Agents").get_by_label("Find").fill("")

        run.worker_of("van").kill()
        expect(panel(view, "Agents").locator("tbody tr").first).to_contain_text("van✕ unreachable")
        expect(panel(view, "Network").locator(".legend")).to_contain_text("2 links down")
        expect(state(view)).to_contain_text("degraded")
        expect(panel(view, "Schedule")).to_contain_text("only 2 of the 3")
        expect(card(own, "Waiting for")).to_have_text("van")
        expect(panel(own, "Links").locator("tr", has_text="van")).to_contain_text("down")
        assert view.errors == own.errors == []
        for page in view, own:
            assert all(url.startswith(page.url) for url in page.asked)

    expect(own.get_by_text("Lost contact with this node")).to_be_visible()
    expect(state(own)).to_contain_text("unreachable")
    expect(view.get_by_text("Lost contact with the watcher")).to_be_visible()


@pytest.mark.slow
@pytest.mark.parametrize("case", sorted(CASES))
def test_every_kind_of_run_is_drawn_live(browser, tmp_path, case):
    scenario = CASES[case]()
    with kept(tmp_path, scenario) as run:
        run.after("The nodes stay up")
        expected = re.compile("infeasible" if "infeasible" in case else "converged")
        for url in run.after("network view:"), run.after(f"{scenario['agent'][0]['id']} "):
            page = open_page(browser, url)
            expect(state(page)).to_have_text(expected)
            expect(panel(page, "Convergence")).to_be_visible()
            assert page.errors == [] and shows_no_markup(page)


@pytest.mark.slow
def test_hundreds_of_agents_are_grouped_and_still_found(browser, tmp_path):
    command("generate", "ev", "--agents", 200, "-o", tmp_path / "many.toml", check=True)
    with Running("run", tmp_path / "many.toml", "--keep") as run:
        run.after("The nodes stay up")
        url = run.after("network view:")
        assert sum("http://" in line for line in run.said) < 10
        with urllib.request.urlopen(f"{url}/nodes") as reply:
            last, last_url = reply.read().decode().splitlines()[199].split()
        page = open_page(browser, url)
        expect(panel(page, "Network").locator(".legend")).to_contain_text("200 converged")
        expect(panel(page, "Network")).to_contain_text("grouped")
        assert len(traces(page, "Schedule")) < 12
        expect(page.locator(".stay svg")).to_have_count(60)
        panel(page, "Who draws when").get_by_label("Find").fill(last)
        expect(page.locator(".stay a")).to_have_text([last])
        panel(page, "Agents").get_by_label("Find").fill(last)
        expect(panel(page, "Agents").get_by_role("link")).to_have_attribute("href", last_url)
        assert page.errors == []
