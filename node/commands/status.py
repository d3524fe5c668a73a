"""`peerwatt status`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option


def status(
    urls: Annotated[
        list[str], Argument(help="Nodes, such as http://garage:8400, or garage.", metavar="URL…")
    ],
    watch: Annotated[bool, Option("--watch", help="Keep it fresh, until Ctrl-C.")] = False,
    interval: Annotated[float, Option(min=0.1, help="Seconds between looks.")] = 1.0,
    timeout: Annotated[float, Option(min=0.1, help="Seconds to wait for a node.")] = 5.0,
    ca: Annotated[
        Path | None, Option(help="For HTTPS: the deployment's ca.pem.", metavar="FILE")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Each node's /status, by URL.")] = False,
) -> None:
    """One line for each node. Exits with 1 if one does not answer."""
    import asyncio
    from contextlib import suppress

    from peerwatt.node.commands.status_client import StatusClient

    client = StatusClient(urls, timeout, ca, as_json)
    if not watch:
        raise Exit(0 if asyncio.run(client.once()) else 1)
    with suppress(KeyboardInterrupt):
        asyncio.run(client.watch(interval))
