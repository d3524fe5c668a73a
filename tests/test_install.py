"""What is committed installs and runs outside the checkout, on the oldest and newest libraries."""

import os
import re
import sys
import tomllib

import pytest
from lab import run
from needs import ROOT, program, python
from packaging.version import Version

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
FLOORS = dict(re.match(r"([\w-]+)>=([\d.]+)", each).groups() for each in PROJECT["dependencies"])
OLDEST_PYTHON, NEWEST_PYTHON = PROJECT["requires-python"].removeprefix(">="), "3.13"
TEST_TOOLS = ["hypothesis", "playwright", "psutil", "pytest", "pytest-asyncio", "pytest-timeout"]

# Quick tests that together put every dependency to work: each file, and words from their names.
TRIAL = {
    "formats/test_stored_formats.py": [""],
    "node/daemon/test_node_processes.py": ["status_watch"],
    "node/daemon/test_node_service.py": ["one_way_links"],
    "node/deploy/test_deploy_folders.py": ["owner_alone", "newcomer"],
    "node/deploy/test_https_lifetime.py": [""],
    "node/devices/test_broker_faults.py": [""],
    "node/devices/test_chargers.py": ["connects_over_tls"],
    "node/devices/test_mqtt.py": ["password_and_tls"],
    "node/devices/test_price_feeds.py": ["each_format"],
    "node/http/test_node_http.py": ["prometheus", "ipv6", "never_finishes"],
    "node/web/test_saved_runs.py": ["plot"],
    "node/web/test_watching.py": ["strangers_are_marked"],
    "scenarios/energy/test_followable_plans.py": [""],
    "scenarios/files/test_text_files.py": [""],
    "scenarios/solving/test_local_solvers.py": [""],
    "scenarios/tables/test_exports.py": ["workbook"],
}

EVERY_MODULE_AND_HELP = """
import importlib, pkgutil, sys
import peerwatt, typer.main, typer.testing
from peerwatt.node.cli import app

assert peerwatt.__file__.startswith(sys.prefix)
for module in pkgutil.walk_packages(peerwatt.__path__, "peerwatt."):
    if module.name != "peerwatt.__main__":
        importlib.import_module(module.name)

def show_help(command, *words):
    done = typer.testing.CliRunner().invoke(app, [*words, "--help"], catch_exceptions=False)
    assert done.exit_code == 0 and "Usage" in done.output, words
    for name, below in getattr(command, "commands", {}).items():
        show_help(below, *words, name)

show_help(typer.main.get_command(app))
"""


def trial():
    for file, wanted in TRIAL.items():
        path = ROOT / "tests" / file
        for words in wanted:
            names = re.findall(rf"def (test_\w*{words}\w*)", path.read_text())
            assert names, f"{file} has no test with {words} in its name"
            yield from (f"{path}::{name}" for name in names)


def test_the_trial_names_tests_that_exist():
    assert len(set(trial())) >= len(TRIAL)


class Installation:
    """A virtual environment, in a folder from which the checkout's code cannot be imported."""

    def __init__(self, folder, version):
        self._folder = folder
        # Without stored bytecode, each process would compile the libraries again.
        unwanted = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
        self._variables = {key: value for key, value in os.environ.items() if key not in unwanted}
        self._variables |= {"UV_SYSTEM_CERTS": "1"}
        self.uv("venv", "--python", python(version), "env")

    def call(self, *words):
        return run(*words, cwd=self._folder, env=self._variables)

    def uv(self, *words):
        return self.call(sys.executable, "-m", "uv", *words)

    def pip(self, *words):
        return self.uv("pip", *words, "--python", "env/bin/python")

    def assert_works(self):
        self.call("env/bin/python", "-c", EVERY_MODULE_AND_HELP)
        plan = ["run", "--verify", "--processes", 2, "--out", "run"]
        assert "converged" in self.call("env/bin/peerwatt", *plan)
        self.call("env/bin/peerwatt", "report", "run", "-o", "report.html")
        self.pip("install", *TEST_TOOLS)  # only now, or they could hide a missing dependency
        self.call("env/bin/pytest", "-qx", "-p", "no:cacheprovider", "--basetemp", "tmp", *trial())


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_a_wheel_works_on_the_oldest_python_with_every_dependency_at_its_floor(tmp_path):
    oldest = Installation(tmp_path, OLDEST_PYTHON)
    # It is built from a source archive, of a checkout that has no symbolic links.
    oldest.call(program("git"), "clone", "-q", "-c", "core.symlinks=false", ROOT, "checkout")
    oldest.uv("build", "--python", "env/bin/python", "--out-dir", "dist", "checkout")
    (wheel,) = (tmp_path / "dist").glob("*.whl")
    lowest = ["--resolution", "lowest-direct", "--only-binary", ":all:"]
    oldest.pip("install", *lowest, "-r", "checkout/pyproject.toml", wheel)
    oldest.assert_works()
    installed = dict(re.findall(r"(\S+)==(\S+)", oldest.pip("freeze")))
    untried = [name for name, floor in FLOORS.items() if Version(installed[name]) != Version(floor)]
    assert not untried, "these floors cannot be installed together; raise them"


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_an_install_from_git_works_on_the_newest_python_and_dependencies(tmp_path):
    newest = Installation(tmp_path, NEWEST_PYTHON)
    newest.pip("install", f"git+{ROOT.as_uri()}")
    newest.assert_works()
