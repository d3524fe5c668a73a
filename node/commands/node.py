"""`peerwatt node`."""

import logging
import signal
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def node(
    configs: Annotated[
        list[Path], Argument(help="node.toml files, as `deploy` writes them.", metavar="CONFIG…")
    ],
    log_json: Annotated[
        bool, Option("--log-json", help="Log one JSON object a line.", envvar="PEERWATT_LOG_JSON")
    ] = False,
) -> None:
    """Run agents from their own configs, and stay up."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # until the event loop takes over
    signal.signal(signal.SIGHUP, signal.SIG_IGN)

    import uvloop

    from peerwatt.node import logs
    from peerwatt.node.daemon.service import Service, serve
    from peerwatt.node.local.launcher import raise_file_limit

    logs.configure(logging.INFO, log_json)
    raise_file_limit()
    uvloop.run(serve([Service(path / "node.toml" if path.is_dir() else path) for path in configs]))
