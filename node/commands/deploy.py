"""`peerwatt deploy`."""

import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, get_args

from typer import Option

from peerwatt.node.commands.run import ScenarioArgument

if TYPE_CHECKING:
    from peerwatt.node.deploy.deployment import Deployed

URLS_SHOWN = 8  # keeps the suggested `status` command short


def deploy(
    scenario: ScenarioArgument,
    out: Annotated[Path, Option(help="Gets one folder for each agent.", metavar="DIR")],
    hosts: Annotated[
        Path | None,
        Option(help="For a LAN: lines of id, host, and perhaps the two ports.", metavar="FILE"),
    ] = None,
    target: Annotated[
        str | None, Option(help="compose (the default), lan (with --hosts) or kubernetes.")
    ] = None,
    public: Annotated[
        bool | None, Option("--public/--private", help="Serve /schedule without a token.")
    ] = None,
    https: Annotated[bool | None, Option("--https/--http", help="Serve HTTP over TLS.")] = None,
    image: Annotated[
        str | None, Option(help="A container image built from peerwatt's Dockerfile.")
    ] = None,
    quiet: Annotated[bool, Option("--quiet", help="Print only warnings.")] = False,
) -> None:
    """Split a scenario into one folder for each node, with keys.

    Run again, it keeps keys, state and the options not given, and adds or removes members.
    """
    from peerwatt.node.deploy import deployment
    from peerwatt.node.deploy.record import Target
    from peerwatt.scenarios.files.checking import unknown
    from peerwatt.scenarios.loading import load

    if target is not None and target not in get_args(Target):
        raise unknown("target", target, get_args(Target))
    outcome = deployment.deploy(
        load(scenario), out, hosts, target=target, public=public, https=https, image=image
    )
    for warning in outcome.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if not quiet:
        print(*_summary(outcome, out), sep="\n", file=sys.stderr)


def _summary(outcome: "Deployed", out: Path) -> Iterator[str]:
    from peerwatt.node.config import OCPP_PASSWORD
    from peerwatt.node.deploy import compose, kubernetes
    from peerwatt.node.deploy.record import OPERATOR

    record, place = outcome.record, shlex.quote(str(out))
    members = record.members
    yield f"wrote {out}: {len(members)} nodes for {record.target}"
    for words, names in (
        ("new", outcome.joined if len(outcome.joined) < len(members) else []),
        ("removed for good, so stop them", outcome.removed),
        ("new neighbours or members, so send them SIGHUP", outcome.reload),
        ("other changes, so restart them", outcome.restart),
    ):
        if names:
            yield f"{words}: {' '.join(names)}"
    if record.target == "lan":
        yield f"copy each agent's folder to its machine, and there: peerwatt node {members[0]}"
    elif not record.image and (record.target == "kubernetes" or not compose.checkout()):
        yield f"the image must exist; in peerwatt's source: docker build -t {compose.IMAGE} ."
    if record.target == "kubernetes":
        yield f"start: {kubernetes.APPLY} -f {place}/{kubernetes.FILE}"
    else:
        if record.target == "compose":
            build = " --build" * (not record.image and bool(compose.checkout()))
            yield f"start: docker compose -f {place}/{compose.FILE} up -d{build}"
        urls = " ".join(shlex.quote(record.url(name)) for name in members[:URLS_SHOWN])
        yield f"watch: peerwatt status {urls}" + f" --ca {place}/{OPERATOR}/ca.pem" * record.https
    for name, ids in outcome.chargers.items():
        host = {
            "lan": record.url(name).partition("://")[2],
            "compose": f"HOST:{record.published_port(name)}",
            "kubernetes": f"HOST:{record.host(name).http_port}",
        }[record.target]
        for charger in ids:
            url = f"ws{'s' * record.https}://{host}/ocpp/{charger}"
            yield f"charger {charger}: {url}, with the password in {out / name / OCPP_PASSWORD}"
    yield f"{out / OPERATOR} holds the CA and the operator's token: keep it, and copy it to no node"
