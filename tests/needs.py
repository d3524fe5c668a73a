"""What some tests need of the machine. Without it they skip, except in CI, where they fail."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


def need(available, reason):
    if available:
        return
    if os.environ.get("CI"):
        pytest.fail(f"CI must not skip: {reason}")
    pytest.skip(reason)


def public_data(name):
    """A public data file. They are not ours to ship, so they live beside the checkout."""
    path = Path(os.environ.get("PEERWATT_DATA", ROOT.parent / "shared" / "data")) / name
    need(path.exists(), f"needs the public file {name}; set PEERWATT_DATA to its folder")
    return path


def program(name):
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    need(path, f"needs {name} on PATH")
    return path


def root():
    need(os.geteuid() == 0, "needs root, to make network namespaces")


def peer(name):
    path = ROOT / ".peers" / name
    need(path.exists(), f"needs .peers/{name}; `make peers` installs it")
    return path


def python(version):
    """pyenv comes first, since its commands on PATH fail for a version that is not selected."""
    versions = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"), "versions")
    held = sorted(versions.glob(f"{version}.*/bin/python"))
    return held[-1] if held else program(f"python{version}")
