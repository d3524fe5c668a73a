"""`compose.yaml`: one container for each agent, which sees its own folder and no other."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import yaml

from peerwatt.node.deploy.record import Record

FILE = "compose.yaml"
IMAGE = "peerwatt:local"
IMAGE_USER = (10001, 10001)  # as in the Dockerfile


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


def as_yaml(*documents: dict[str, Any]) -> bytes:
    header = "# Written by `peerwatt deploy`, which will write it again.\n"
    return (header + yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False)).encode()


def container_user() -> tuple[int, int]:
    """Keys are mode 600, so a container runs as their owner. For root, that is `IMAGE_USER`."""
    return (os.getuid(), os.getgid()) if os.getuid() else IMAGE_USER


def checkout() -> Path | None:
    """The source tree, with its Dockerfile, if peerwatt runs from one."""
    root = Path(__file__).resolve().parents[2]
    return root if (root / "Dockerfile").is_file() else None


def compose_file(record: Record, reachable: Collection[str] = ()) -> bytes:
    """The HTTP ports of the `reachable` agents are open to the LAN, for their chargers."""
    services = {
        record.host(agent).name: _service(record, agent, "127.0.0.1:" * (agent not in reachable))
        for agent in record.members
    }
    if not record.image and (source := checkout()):
        # In one service only: several builds of one image would race each other.
        next(iter(services.values()))["build"] = str(source).replace("$", "$$")
    return as_yaml({"name": record.project, "services": services})


def _service(record: Record, agent: str, interface: str) -> dict[str, Any]:
    host = record.host(agent)
    service: dict[str, Any] = {
        "image": record.image or IMAGE,
        "command": ["node", "/node/node.toml"],
        "hostname": host.name,
        "user": "${{PEERWATT_USER:-{}:{}}}".format(*container_user()),
        # Mount the folder, not the file, so that a running node sees a replaced config.
        "volumes": [f"./{agent}:/node:ro,z", f"./{agent}/state:/node/state:z"],
        "ports": [f"{interface}{record.published_port(agent)}:{host.http_port}"],
        "restart": "unless-stopped",
        "read_only": True,
        "tmpfs": ["/tmp"],
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
    }
    if not record.image:  # an image of this name in a registry would not be ours
        service["pull_policy"] = "never"
    if record.https:
        probe = ["status", f"https://127.0.0.1:{host.http_port}", "--ca", "/node/ca.pem"]
        service["healthcheck"] = {"test": ["CMD", "peerwatt", *probe]}
    return service
