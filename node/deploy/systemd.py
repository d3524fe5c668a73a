"""The unit that keeps a node running on a machine of its own."""

_UNIT = """\
# Written by `peerwatt deploy`. It expects this folder at /var/lib/peerwatt/{agent}, owned by the
# user peerwatt, and the program in a virtual environment at /opt/peerwatt or on the usual path.
[Unit]
Description=peerwatt node {agent}
Wants=network-online.target
After=network-online.target time-sync.target

[Service]
User=peerwatt
Environment=PATH=/opt/peerwatt/bin:/usr/local/bin:/usr/bin:/bin
ExecStart=/usr/bin/env peerwatt node /var/lib/peerwatt/{agent}/node.toml
ExecReload=/bin/kill -HUP $MAINPID
Restart=always
RestartSec=2
# Exit code 2 is a bad config or a damaged state file, which starting again does not mend.
RestartPreventExitStatus=2
TimeoutStopSec=10
NoNewPrivileges=yes
PrivateTmp=yes
ProtectHome=yes
ProtectSystem=strict
ReadWritePaths=/var/lib/peerwatt/{agent}/state

[Install]
WantedBy=multi-user.target
"""


def unit_name(agent: str) -> str:
    return f"peerwatt-{agent}.service"


def unit(agent: str) -> bytes:
    return _UNIT.format(agent=agent).encode()
