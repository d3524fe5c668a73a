"""`peerwatt report`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from peerwatt.protocol.errors import InputError


def report(
    folder: Annotated[Path, Argument(help="What `run --out` saved.", metavar="DIR")],
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="DIR/report.html by default.", metavar="FILE.html"),
    ] = None,
) -> None:
    """Write a report of a saved run: one HTML file that opens offline."""
    from peerwatt.node.commands import saving
    from peerwatt.node.web.report import render
    from peerwatt.scenarios.files.atomic import write_atomically

    page = render(*saving.load(folder))
    output = output or (folder.with_suffix(".html") if folder.is_file() else folder / "report.html")
    if output.suffix.lower() not in (".html", ".htm"):  # also protects the saved result files
        raise InputError(f"{output}: a report is HTML, so its name must end in .html")
    saving.prepare(output.parent)
    try:
        write_atomically(output, page.encode())
    except OSError as error:
        raise InputError(f"{output}: cannot be written: {error.strerror}") from None
    print(f"wrote {output}", file=sys.stderr)
