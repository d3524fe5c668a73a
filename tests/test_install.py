"""What is committed installs and runs outside the checkout."""

import subprocess
import sys

import pytest
from needs import ROOT, program

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_peerwatt_runs(tmp_path, source):
    def call(*words):
        done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    wanted = f"git+{ROOT.as_uri()}"
    if source == "wheel":  # built from a source archive, of a checkout that has no symbolic links
        call(program("git"), "clone", "-q", "-c", "core.symlinks=false", ROOT, "checkout")
        call(sys.executable, "-m", "build", "--outdir", "dist", "checkout")
        (wanted,) = (tmp_path / "dist").glob("*.whl")
    call(sys.executable, "-m", "venv", "env")
    call("env/bin/pip", "install", "-q", wanted)
    assert "converged" in call("env/bin/peerwatt", "run", "--verify", "--out", "run")
    call("env/bin/peerwatt", "report", "run", "-o", "report.html")
    assert str(tmp_path) in call(
        "env/bin/python", "-c", "import peerwatt.protocol.messaging.wire as w; print(w)"
    )
