"""The manual's examples run, and its links lead somewhere."""

import re
import subprocess
import sys
import tomllib

import pytest
from kit import simulated
from needs import ROOT

from peerwatt.scenarios.loading import from_document

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize("page", ["docs/python.md", "docs/results.md"])
def test_python_examples_run(page, tmp_path):
    script = "\n".join(blocks(page, "python"))
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", ["README.md", "docs/scenarios.md", "docs/deploying.md"])
def test_example_scenarios_converge(page):
    result = simulated(tomllib.loads(blocks(page, "toml")[0]), verify=True)
    assert (result["status"], result["reference"]["agrees"]) == ("converged", True)


def test_the_alert_rules_name_metrics_that_the_manual_lists_and_the_node_has():
    named = set(re.findall(r"peerwatt_(\w+)", blocks("docs/watching.md", "yaml")[0]))
    assert len(named) > 5
    for page in "docs/http.md", "node/http/metrics.py":
        assert named <= set(re.findall(r"[`\"](?:peerwatt_)?(\w+)", (ROOT / page).read_text()))


def test_the_guides_additions_fit_its_scenario():
    home, meter, price = blocks("docs/devices.md", "toml")
    text = home.replace("price = 0.30\n", price + 'meter = "garage"\n') + meter
    scenario = from_document(tomllib.loads(text))
    assert scenario.public.feeds and scenario.configs["garage"].meter_topics[0].currents
    assert not scenario.warnings


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
