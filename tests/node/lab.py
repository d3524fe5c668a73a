"""Machines made of network namespaces, on a bridge that leads nowhere else."""

import secrets
import subprocess

import needs
from fleet import ProcessFleet, until
from kit import COMMAND

SWITCH = "10.77.0.254"


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


class Lab:
    """The bridge has a namespace of its own, from which curl plays the user."""

    def __init__(self, folder):
        needs.root()
        for program in ("ip", "curl", "nft", "unshare"):
            needs.program(program)
        self.addresses, self.addresses6 = {}, {}
        self._folder, self._prefix = folder, f"peerwatt-{secrets.token_hex(4)}"
        self._made, self._helpers, self._ports = [], [], {}
        self._namespace("_switch")
        self._ip("_switch", "link add lan type bridge", "link set lan up")
        self._ip("_switch", f"addr add {SWITCH}/24 dev lan", "addr add fd77::ffff/64 dev lan nodad")

    def inside(self, name):
        return ["ip", "netns", "exec", f"{self._prefix}-{name}"]

    def add(self, name):
        number = len(self.addresses) + 1
        self.addresses[name], self.addresses6[name] = f"10.77.0.{number}", f"fd77::{number}"
        self._ports[name] = port = f"port{number}"
        self._namespace(name)
        self._ip(
            "_switch",
            f"link add {port} type veth peer name eth0 netns {self._prefix}-{name}",
            f"link set {port} master lan up",
        )
        self._ip(
            name,
            f"addr add {self.addresses[name]}/24 dev eth0",
            f"addr add {self.addresses6[name]}/64 dev eth0 nodad",
            "link set eth0 up",
        )

    def delay(self, name, milliseconds):
        """Each way, on this machine's cable. Not every kernel has netem, so it uses VDE."""
        port, inside = self._ports[name], self.inside("_switch")
        near, far, hub = f"{port}a", f"{port}b", self._folder / f"{port}.vde"
        self._ip(
            "_switch",
            f"link add {port}br up type bridge",
            f"tuntap add {near} mode tap",
            f"tuntap add {far} mode tap",
            f"link set {port} master {port}br",
            f"link set {near} master {port}br up",
            f"link set {far} master lan up",
        )
        self._helper(*inside, needs.program("vde_switch"), "--hub", "--tap", near, "--sock", hub)
        until((hub / "ctl").exists)
        wire = ["-v", f"{hub}:tap://{far}", "-d", str(milliseconds)]
        self._helper(*inside, needs.program("wirefilter"), *wire)

    def drop(self, name, match):
        """Drop the packets that arrive at a machine and match this nftables expression."""
        chain = f"chain in {{ type filter hook input priority 0; {match} counter drop; }}"
        run(*self.inside(name), "nft", "-f", "-", input=f"table inet faults {{ {chain}\n}}")

    def heal(self, name):
        """Returns whether anything was dropped."""
        rules = run(*self.inside(name), "nft", "list", "ruleset")
        run(*self.inside(name), "nft", "delete", "table", "inet", "faults")
        return "counter packets 0 " not in rules

    def curl(self, url, *options):
        """The status code and the body."""
        curl = ["curl", "-sS", "--noproxy", "*", "-m", "30", "-w", "\n%{http_code}", *options, url]
        done = subprocess.run([*self.inside("_switch"), *curl], capture_output=True, text=True)
        if done.returncode:
            raise ConnectionError(done.stderr)
        body, _, code = done.stdout.rpartition("\n")
        return int(code), body

    def close(self):
        for helper in reversed(self._helpers):
            helper.kill()
            helper.communicate()
        for name in self._made:
            run("ip", "netns", "del", name)

    def _namespace(self, name):
        run("ip", "netns", "add", f"{self._prefix}-{name}")
        self._made.append(f"{self._prefix}-{name}")
        self._ip(name, "link set lo up")

    def _ip(self, name, *commands):
        run("ip", "-n", f"{self._prefix}-{name}", "-batch", "-", input="\n".join(commands))

    def _helper(self, *command):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self._helpers.append(subprocess.Popen(command, stdin=subprocess.PIPE, **quiet))


def curl_options(method, body, token):
    options = ["-X", method, *(["-d", body] if body else [])]
    return options + (["-H", f"Authorization: Bearer {token}"] if token else [])


class LanFleet(ProcessFleet):
    """Each node on a machine of its own, with the default ports and the lab's own name files."""

    def __init__(self, folder, lab):
        super().__init__(folder)
        self.lab, self.names = lab, folder / "etc-hosts"
        self.names.write_text("127.0.0.1 localhost\n")
        (folder / "resolv.conf").write_text(f"nameserver {SWITCH}\noptions timeout:30\n")

    def place(self, name):
        self.lab.add(name)
        return (self.lab.addresses[name],)

    def command(self, name):
        script = (
            'mount --bind "$0/etc-hosts" /etc/hosts && '
            'mount --bind "$0/resolv.conf" /etc/resolv.conf && exec "$@"'
        )
        return [*self.lab.inside(name), "unshare", "-m", "sh", "-c", script, self.folder, *COMMAND]

    def fetch(self, name, method, path, body=None, token=None):
        url = f"http://{self.lab.addresses[name]}:8400{path}"
        return self.lab.curl(url, *curl_options(method, body, token))
