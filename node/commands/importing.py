"""`peerwatt import`: other people's files as scenarios."""

import typer

app = typer.Typer(help="Turn a published data file into a scenario.", no_args_is_help=True)
