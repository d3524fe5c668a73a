"""Where each node is reached: from a hosts file, or by a name made for a container."""

import hashlib
import ipaddress
import re
from collections.abc import Collection
from pathlib import Path

import msgspec

from peerwatt.node.config import HTTP_PORT, PEER_PORT, format_address
from peerwatt.protocol.errors import InputError, first_few
from peerwatt.scenarios.files.checking import unknown, within
from peerwatt.scenarios.files.text import read_text

_LAYOUT = "id host [peer_port [http_port]]"
_HOST_NAME = re.compile(r"(?=.{1,254}$)(\w[\w-]{0,62}\.)*(?!\d+\.?$)\w[\w-]{0,62}\.?", re.ASCII)
# Short enough for a Kubernetes StatefulSet. It starts with a letter, as "7" would be an address.
_LABEL = re.compile(r"[a-z]([a-z0-9-]{0,48}[a-z0-9])?")


class Host(msgspec.Struct, frozen=True):
    name: str
    peer_port: int = PEER_PORT
    http_port: int = HTTP_PORT

    @property
    def address(self) -> str:
        return format_address(self.name, self.peer_port)

    def listen(self, port: int) -> str:
        """Every interface, unless on loopback: the host's address may not be one of its own."""
        ip = ip_of(self.name)
        local = ip.is_loopback if ip else self.name == "localhost"
        return format_address(self.name if local else "", port)


def ip_of(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def label(text: str) -> str:
    """A DNS label for a text. It is the same on every run, and differs between texts."""
    if _LABEL.fullmatch(text) and text not in ("localhost", "y", "n"):  # YAML 1.1: true, false
        return text
    words = re.sub(r"[^a-z0-9]+", "-", text.lower()).strip("-")
    words = words if words[:1].isalpha() else f"n-{words}"
    return f"{words[:40].rstrip('-')}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def read_hosts(path: Path, agents: Collection[str], retired: Collection[str]) -> dict[str, Host]:
    """One host for each agent. A line left over from a retired member is passed over."""
    hosts: dict[str, Host] = {}
    taken: dict[tuple[str, int], str] = {}
    for number, line in enumerate(read_text(path).splitlines(), 1):
        fields = _fields(line)
        if not any(fields) or fields[0] in retired or _is_header(fields, agents):
            continue
        with within(f"{path}, line {number}"):
            name = fields[0]
            if name not in agents:
                raise unknown("agent", name, agents)
            if name in hosts:
                raise InputError(f"{name} has a line already")
            hosts[name] = host = parse_host(fields)
            for port in (host.peer_port, host.http_port):
                if other := taken.get((host.name, port)):
                    raise InputError(
                        f"port {port} on {host.name} is taken by {other}; give each node on a "
                        f"machine two ports of its own ({_LAYOUT})"
                    )
                taken[host.name, port] = name
    if missing := [name for name in agents if name not in hosts]:
        raise InputError(f"{path}: no line for {first_few(missing, 10)}")
    return hosts


def _fields(line: str) -> list[str]:
    """Spreadsheets save a list like this with commas, semicolons or quotes."""
    text = re.sub("[\"']", "", line.partition("#")[0])
    return re.split(r"\s*[,;]\s*|\s+", re.sub(r"^[\s,;]+|[\s,;]+$", "", text))


def _is_header(fields: list[str], agents: Collection[str]) -> bool:
    return fields[0] not in agents and [field.lower() for field in fields[:2]] == ["id", "host"]


def parse_host(fields: list[str]) -> Host:
    """From the fields of a hosts file's line."""
    if not 2 <= len(fields) <= 4:
        raise InputError(f"expected {_LAYOUT}, not {len(fields)} field{'s' * (len(fields) > 1)}")
    if not all(fields):
        raise InputError(f"an empty field; expected {_LAYOUT}")
    name = fields[1]
    if ip := ip_of(name[1:-1] if name[0] + name[-1] == "[]" else name):
        if ip.is_unspecified or ip.is_multicast:
            raise InputError(f"{name} is not the address of one machine")
        name = str(ip)
    elif _HOST_NAME.fullmatch(name):
        name = name.lower()
    else:
        hint = "; a port goes after a space" * (":" in name)
        raise InputError(f"{name!r} is not a host name or an IP address{hint}")
    for port in fields[2:]:
        if not (re.fullmatch(r"[0-9]{1,5}", port) and 0 < int(port) < 2**16):
            raise InputError(f"{port!r} is not a port from 1 to 65535")
    return Host(name, *map(int, fields[2:]))
