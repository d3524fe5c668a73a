"""`peerwatt watch`."""

import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def watch(
    urls: Annotated[
        list[str],
        Argument(help="Nodes, such as http://garage:8400, or ID=URL.", metavar="URL…"),
    ],
    listen: Annotated[
        str, Option(help="Where to serve the page; port 0 is any free one.", metavar="HOST:PORT")
    ] = "127.0.0.1:8080",
    tokens: Annotated[
        Path | None,
        Option(
            help="For private plans: the folder that deploy wrote, or a file with one token.",
            metavar="PATH",
        ),
    ] = None,
    ca: Annotated[
        Path | None, Option(help="For HTTPS: the deployment's ca.pem.", metavar="FILE")
    ] = None,
) -> None:
    """Serve a live page of the whole network. It takes no part in it."""
    import ipaddress
    from urllib.parse import urlsplit

    from peerwatt.node.config import parse_address
    from peerwatt.node.web import targets
    from peerwatt.node.web.server import network_view
    from peerwatt.node.web.watcher import Watcher
    from peerwatt.scenarios.files.checking import within

    with within("--listen"):
        address = parse_address(listen)
    watcher = Watcher(targets.nodes(urls), targets.tokens(tokens), targets.trusting(ca))
    with network_view(watcher, *address) as url, suppress(KeyboardInterrupt):
        if tokens and not ipaddress.ip_address(urlsplit(url).hostname or "").is_loopback:
            print(f"warning: whoever reaches {listen} sees the private plans", file=sys.stderr)
        print(f"network view: {url}", file=sys.stderr, flush=True)
        threading.Event().wait()
