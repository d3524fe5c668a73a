"""`peerwatt import`: other people's files as scenarios.

The importers are loaded inside each command, so that `--help` loads no numerical library.
"""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from peerwatt.protocol.errors import InputError

if TYPE_CHECKING:
    from peerwatt.scenarios.importers.imported import Imported

app = typer.Typer(help="Turn a published data file into a scenario.", no_args_is_help=True)

_SESSIONS = "If the session file leaves it open"
_PRICES = "If the price file leaves it open"


def _settles(panel: str, metavar: str, meaning: str) -> Any:
    return typer.Option(help=meaning, metavar=metavar, rich_help_panel=panel, show_default=False)


def _day(meaning: str) -> Any:
    return typer.Option(help=meaning, metavar="YYYY-MM-DD", formats=["%Y-%m-%d"])


Text = str | None
Output = Annotated[
    Path, typer.Option("--output", "-o", help="The scenario to write: .toml or .json.")
]
Encoding = Annotated[Text, typer.Option(metavar="NAME", help="The file's encoding, e.g. cp1250.")]


@app.command()
def matpower(
    file: Annotated[Path, typer.Argument(help="A MATPOWER case (.m) with generator costs.")],
    output: Output,
    lines: Annotated[
        bool, typer.Option("--lines", help="DC optimal power flow, with one agent for each bus.")
    ] = False,
    areas: Annotated[
        int | None,
        typer.Option(metavar="K", help="As --lines, with one agent for each of K areas."),
    ] = None,
    encoding: Encoding = None,
) -> None:
    """A grid: economic dispatch with one agent for each generator, or DC optimal power flow."""
    from peerwatt.scenarios.importers.matpower import import_dispatch, import_power_flow

    if lines or areas is not None:
        _save(import_power_flow(file, areas, encoding), output, file)
    else:
        _save(import_dispatch(file, encoding), output, file)


@app.command("pglib-uc")
def pglib_uc(
    file: Annotated[Path, typer.Argument(help="A pglib-uc case (.json).")],
    output: Output,
    encoding: Encoding = None,
) -> None:
    """A unit commitment case as dispatch with ramps and renewables; on/off is relaxed."""
    from peerwatt.scenarios.importers.pglib_uc import import_unit_commitment

    _save(import_unit_commitment(file, encoding), output, file)


@app.command()
def ev(
    file: Annotated[Path, typer.Argument(help="Charging sessions, as CSV, Excel or JSON.")],
    day: Annotated[datetime, _day("Take the sessions that begin on this day.")],
    limit: Annotated[float, typer.Option(metavar="KW", help="The limit that all cars share.")],
    output: Output,
    max_power: Annotated[float, typer.Option(metavar="KW", help="Each car's charger.")] = 7,
    min_power: Annotated[
        float, typer.Option(metavar="KW", help="A charger gives nothing, or this at least.")
    ] = 0,
    fair: Annotated[
        bool, typer.Option("--fair", help="Cars fall short by equal parts of their needs.")
    ] = False,
    minutes: Annotated[int, typer.Option(metavar="M", help="The length of a slot.")] = 30,
    prices: Annotated[Path | None, typer.Option(help="Prices, as CSV, Excel or JSON.")] = None,
    price_day: Annotated[datetime | None, _day("Use the prices of this day instead.")] = None,
    arrival_column: Annotated[
        Text, _settles(_SESSIONS, "NAME", "A name, a number, or 'date+time' for two columns.")
    ] = None,
    departure_column: Annotated[Text, _settles(_SESSIONS, "NAME", "Likewise.")] = None,
    duration_column: Annotated[Text, _settles(_SESSIONS, "NAME", "In place of that.")] = None,
    energy_column: Annotated[Text, _settles(_SESSIONS, "NAME", "Default: delivered.")] = None,
    energy_unit: Annotated[Text, _settles(_SESSIONS, "UNIT", "Wh, kWh or MWh.")] = None,
    id_column: Annotated[Text, _settles(_SESSIONS, "NAME", "Name the cars after this.")] = None,
    where: Annotated[
        list[str] | None, _settles(_SESSIONS, "COLUMN=VALUE", "Keep only such rows.")
    ] = None,
    timezone: Annotated[Text, _settles(_SESSIONS, "ZONE", "The site's, e.g. Europe/Oslo.")] = None,
    date_order: Annotated[Text, _settles(_SESSIONS, "ORDER", "dmy, mdy or ymd.")] = None,
    decimal: Annotated[Text, _settles(_SESSIONS, "MARK", "'.' or ','.")] = None,
    separator: Annotated[Text, _settles(_SESSIONS, "MARK", "A character, tab or space.")] = None,
    encoding: Annotated[Text, _settles(_SESSIONS, "NAME", "E.g. cp1250.")] = None,
    sheet: Annotated[Text, _settles(_SESSIONS, "NAME", "Of a workbook.")] = None,
    price_column: Annotated[Text, _settles(_PRICES, "NAME", "Or its first words.")] = None,
    price_unit: Annotated[Text, _settles(_PRICES, "UNIT", "EUR/kWh, EUR/MWh or ct/kWh.")] = None,
    price_time_column: Annotated[Text, _settles(_PRICES, "NAME", "Or 'date+hour'.")] = None,
    price_stamps: Annotated[
        Text, _settles(_PRICES, "start|end", "Which end of its interval a time marks.")
    ] = None,
    price_max_gap: Annotated[
        float | None, _settles(_PRICES, "HOURS", "The longest hole to bridge; 2 by default.")
    ] = None,
    price_where: Annotated[
        list[str] | None, _settles(_PRICES, "COLUMN=VALUE", "Keep only such rows.")
    ] = None,
    price_timezone: Annotated[Text, _settles(_PRICES, "ZONE", "The market's zone.")] = None,
    price_date_order: Annotated[Text, _settles(_PRICES, "ORDER", "dmy, mdy or ymd.")] = None,
    price_decimal: Annotated[Text, _settles(_PRICES, "MARK", "'.' or ','.")] = None,
    price_separator: Annotated[Text, _settles(_PRICES, "MARK", "Or tab, space, none.")] = None,
    price_encoding: Annotated[Text, _settles(_PRICES, "NAME", "E.g. cp1250.")] = None,
    price_sheet: Annotated[Text, _settles(_PRICES, "NAME", "Of a workbook.")] = None,
) -> None:
    """A day of charging sessions: one agent for each, under one limit."""
    from peerwatt.scenarios.importers.ev import import_sessions
    from peerwatt.scenarios.importers.session_columns import ColumnChoices
    from peerwatt.scenarios.tables.series import CsvSeries
    from peerwatt.scenarios.tables.table import ReadOptions

    price_keys = {
        "column": price_column,
        "unit": price_unit,
        "day": price_day and price_day.date(),
        "time_column": price_time_column,
        "stamps": price_stamps,
        "max_gap": price_max_gap,
        "where": _pairs(price_where, "--price-where") or None,
        "timezone": price_timezone,
        "date_order": price_date_order,
        "decimal": price_decimal,
        "separator": price_separator,
        "encoding": price_encoding,
        "sheet": price_sheet,
    }
    given: dict[str, Any] = {key: value for key, value in price_keys.items() if value is not None}
    if given and prices is None:
        raise InputError(f"--price-{next(iter(given)).replace('_', '-')} needs --prices FILE")
    filters = tuple(_pairs(where, "--where").items())
    imported = import_sessions(
        file,
        day.date(),
        limit,
        max_power=max_power,
        min_power=min_power,
        fair=fair,
        minutes=minutes,
        prices=None if prices is None else CsvSeries(str(prices), **{"column": "", **given}),
        columns=ColumnChoices(
            arrival_column, departure_column, duration_column, energy_column, energy_unit, id_column
        ),
        settings=ReadOptions(
            encoding, separator, decimal, date_order, timezone, filters, "--", sheet
        ),
    )
    _save(imported, output, file, *([prices] if prices else []))


def _pairs(conditions: list[str] | None, flag: str) -> dict[str, str]:
    pairs = {}
    for condition in conditions or []:
        column, equals, value = condition.partition("=")
        if not equals or column.strip() in pairs:
            raise InputError(f"{flag} takes COLUMN=VALUE, once for a column, not {condition!r}")
        pairs[column.strip()] = value.strip()
    return pairs


def _save(imported: "Imported", output: Path, *sources: Path) -> None:
    from peerwatt.scenarios.files.writer import write_scenario

    if any(output.resolve() == source.resolve() for source in sources):
        raise InputError(f"{output}: this is the file being imported; write to another")
    document, notes = imported
    heading = f"Imported from {' and '.join(source.name for source in sources)}"
    listed = "\n".join([f"{heading}:", *(f"- {note}" for note in notes)])
    write_scenario(document, output, listed)
    typer.echo(listed, err=True)
    agents, slots = len(document["agent"]), document["horizon"]["slots"]
    size = f"{agents} agent{'s' * (agents != 1)}, {slots} slot{'s' * (slots != 1)}"
    typer.echo(f"Wrote {output}: {size}. Next: peerwatt run {output}", err=True)
