"""The command line, and the one place where errors become messages and exit codes."""

import gc
import io
import os
import signal
import sys
import threading
from typing import Annotated

import typer

from peerwatt.node.commands import (
    compare,
    demo,
    deploy,
    generate,
    importing,
    listing,
    node,
    report,
    run,
    status,
    watch,
)
from peerwatt.protocol.errors import InputError, PeerwattError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
app.command()(run.run)
app.command()(demo.demo)
app.command()(node.node)
app.command()(deploy.deploy)
app.command()(status.status)
app.command()(watch.watch)
app.command()(generate.generate)
app.add_typer(importing.app, name="import")
app.command()(compare.compare)
app.command()(report.report)
app.command("list")(listing.listing)


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"peerwatt {version('peerwatt')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Show the version.")
    ] = False,
) -> None:
    """Energy devices agree on the cheapest shared schedule, with no coordinator."""


def main() -> None:
    # Local problems are tiny, and many nodes share a machine: BLAS threads only get in the way.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Start-up makes many objects that all stay, so frequent collections would find nothing.
    gc.set_threshold(50_000)
    if isinstance(sys.stdout, io.TextIOWrapper):  # not every terminal has the sparkline's blocks
        sys.stdout.reconfigure(errors="replace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    code = _run()
    if threading.active_count() > 1:  # Python would wait for a solve that nobody needs any more
        sys.stdout.flush()
        os._exit(code)
    sys.exit(code)


def _run() -> int:
    try:
        app(prog_name="peerwatt")
    except SystemExit as done:
        if done.code == 130:
            print("interrupted; every node has been stopped", file=sys.stderr)
        return done.code if isinstance(done.code, int) else 1
    except (PeerwattError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0
