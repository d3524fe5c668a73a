"""The two peerwatts that are compared: a release from the history, and today's."""

import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from kit import COMMAND
from needs import ROOT, need, program

HERE = Path(__file__).parent
INPUTS = HERE / "inputs"


def call(*words, codes=(0,)):
    # In the checkout, Python would find today's code before the release's.
    with tempfile.TemporaryDirectory() as elsewhere:
        done = subprocess.run(list(map(str, words)), cwd=elsewhere, capture_output=True, text=True)
    assert done.returncode in codes, f"{words}\n{done.stdout}{done.stderr}"
    return done.stdout


def git(*words, **options):
    return call(program("git"), "-C", ROOT, *words, **options)


@dataclass(frozen=True)
class Version:
    name: str
    python: tuple
    command: tuple

    def __call__(self, *arguments, **options):
        return call(*self.command, *arguments, **options)

    def plan(self, scenario, *options):
        """The result, whatever its status."""
        return json.loads(self("run", scenario, "--simulate", "--json", *options, codes=(0, 3, 4)))


TODAY = Version("today", (sys.executable,), tuple(COMMAND))


def install(commit, folder):
    known = git("rev-parse", "--quiet", "--verify", f"{commit}^{{commit}}", codes=(0, 1, 128))
    need(known, f"needs commit {commit} in the history; try `git fetch --unshallow`")
    python = (folder / "bin" / "python", "-I")  # deaf to a PYTHONPATH that leads to today's code
    call(sys.executable, "-m", "venv", folder)
    wanted = f"git+{ROOT.as_uri()}@{known.strip()}"
    call(*python, "-m", "pip", "install", "-q", "--no-compile", wanted)
    assert str(folder) in call(*python, "-c", "import peerwatt; print(peerwatt.__file__)")
    return Version(commit, python, (*python, "-m", "peerwatt"))


def both(release, function):
    """What `function` gives for the release and for today. Side by side, they take half as long."""
    with ThreadPoolExecutor(2) as pool:
        return tuple(pool.map(function, [release, TODAY]))


@cache
def surface(version, first=""):
    """What surface.py finds in this version, once the code `first` has run."""
    return json.loads(call(*version.python, "-c", first + (HERE / "surface.py").read_text()))


@cache
def listed(version):
    """The names under each heading of `peerwatt list`."""
    parts = [part.splitlines() for part in version("list").split("\n\n")]
    return {head.split()[0]: [row.split()[0] for row in rows] for head, *rows in parts}
