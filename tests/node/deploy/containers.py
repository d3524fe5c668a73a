"""Stands in for a container engine: it follows the Dockerfile, and runs services in namespaces.

This machine's /usr and Python play the part of the base image.
"""

import fnmatch
import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from fleet import ProcessFleet
from lab import curl_options, run
from needs import ROOT

PREFIX = "/opt/peerwatt"


class Image:
    def __init__(self, folder):
        self.prefix, self.environment, self.settings = folder / "installed", {}, {}
        source = folder / "src"
        for line in (ROOT / "Dockerfile").read_text().splitlines():
            instruction, _, rest = line.partition(" ")
            if instruction == "COPY" and not rest.startswith("--from"):
                *patterns, target = rest.split()
                _copy(patterns, source / target)
            elif instruction == "RUN":
                path = f"{Path(sys.base_prefix, 'bin')}:{os.environ['PATH']}"
                script = rest.replace(PREFIX, str(self.prefix))
                run("sh", "-c", script, cwd=source, env=os.environ | {"PATH": path})
            elif instruction == "ENV":
                self.environment.update([rest.split("=", 1)])
            elif instruction in ("ENTRYPOINT", "CMD", "HEALTHCHECK"):
                self.settings[instruction] = json.loads(rest[rest.index("[") :])
            elif instruction == "USER":
                self.settings[instruction] = rest
        shutil.rmtree(source)  # it stays behind in the build stage


def _copy(patterns, target):
    rules = (ROOT / ".dockerignore").read_text().splitlines()
    allowed = [rule[1:] for rule in rules if rule.startswith("!")]
    target.mkdir(parents=True, exist_ok=True)
    for pattern in patterns:
        paths = list(ROOT.glob(pattern))
        assert paths, f"the Dockerfile copies {pattern}, which is not there"
        for path in paths:
            name = str(path.relative_to(ROOT))
            assert any(fnmatch.fnmatch(name, rule) for rule in allowed), f"{name} is ignored"
            if path.is_dir():
                caches = shutil.ignore_patterns("__pycache__")
                shutil.copytree(path, target, ignore=caches, dirs_exist_ok=True)
            else:
                shutil.copy(path, target)


class Engine(ProcessFleet):
    """`services` maps each agent to its container's name; `out` holds the folder of each."""

    def __init__(self, folder, lab, image):
        super().__init__(folder)
        self.lab, self.image, self.services, self.ca = lab, image, {}, None
        self._names, self._roots = folder / "etc-hosts", {}
        self._names.write_text("127.0.0.1 localhost\n")

    def create(self, name, mounts, user=None, hostname=None, read_only=False):
        """`mounts` are (source, target, read only)."""
        self.lab.add(name)
        with self._names.open("a") as names:
            names.write(f"{self.lab.addresses[name]} {name}\n")
        root = self.folder / "roots" / name
        system = ["/usr", "/bin", "/lib", "/lib64", "/etc", sys.base_prefix, self.image.prefix]
        binds = [(path, path, True) for path in system if Path(path).exists()]
        binds += [(self.image.prefix, PREFIX, True), ("/dev", "/dev", False)]
        binds += [(self._names, "/etc/hosts", True), *mounts]
        place = shlex.quote(str(root))
        script = [
            f"hostname {hostname or name}",
            f"mkdir -p {place}",
            f"mount -t tmpfs -o mode=755 tmpfs {place}",
            f"mkdir {place}/tmp",
            f"mount -t tmpfs tmpfs {place}/tmp",
        ]
        for source, target, fixed in binds:
            inner = shlex.quote(f"{root}{target}")
            script.append(f"test -e {inner} || mkdir -p {inner}")
            script.append(f"mount --bind {'-o ro ' * fixed}{shlex.quote(str(source))} {inner}")
        script += [f"mount -o remount,ro {place}"] * read_only
        user = user or self.image.settings["USER"]
        environment = shlex.join(f"{k}={v}" for k, v in self.image.environment.items())
        script.append(f'exec chroot --userspec={user} --groups= {place} env -i {environment} "$@"')
        self._roots[name] = "\n".join(script)

    def inside(self, name):
        shell = ["sh", "-ec", self._roots[name], "sh"]
        return [*self.lab.inside(name), "unshare", "--mount", "--uts", *shell]

    def launch(self, name, arguments):
        command = [*self.image.settings["ENTRYPOINT"], *(arguments or self.image.settings["CMD"])]
        with (self.folder / f"{name}.log").open("a") as log:
            self.running[name] = subprocess.Popen(
                [*self.inside(name), *command], stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def compose_up(self, services, folder):
        """Named volumes become folders in `out`."""
        for name, service in services.items():
            mounts = []
            for volume in service.get("volumes", ()):
                source, target, *flags = volume.split(":")
                if not source.startswith("."):
                    (self.out / source).mkdir(parents=True, exist_ok=True)
                source = (folder if source.startswith(".") else self.out) / source
                mounts.append((source, target, "ro" in "".join(flags)))
            user = service.get("user", "").removeprefix("${PEERWATT_USER:-").removesuffix("}")
            self.create(
                name, mounts, user, service.get("hostname"), service.get("read_only", False)
            )
        for name, service in services.items():
            for other in service.get("depends_on", ()):
                assert self.running[other].wait(120) == 0, self.log(other)
            self.launch(name, service.get("command"))

    def fetch(self, name, method, path, body=None, token=None):
        service = self.services.get(name, name)
        options = curl_options(method, body, token)
        # As through a published port: the URL names the loopback, and the container answers.
        options += ["--connect-to", f"::{self.lab.addresses[service]}:8400"]
        options += ["--cacert", str(self.ca)] if self.ca else []
        return self.lab.curl(f"http{'s' * bool(self.ca)}://127.0.0.1{path}", *options)
