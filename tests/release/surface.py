"""A script that prints the commands and Python names of the peerwatt installed beside it.

Each has a list of what it `offers`, which may only grow, and of what it `demands`, which may not.
"""

import inspect
import json
from importlib.metadata import entry_points
from unittest.mock import patch

import typer.main

import peerwatt


def command_tree():
    """Caught as the console script starts it, so that no module's name is needed."""
    (script,) = entry_points(group="console_scripts", name="peerwatt")
    with patch.object(typer.Typer, "__call__", autospec=True, side_effect=StopIteration) as start:
        try:
            script.load()()
        except StopIteration:
            return typer.main.get_command(start.call_args.args[0])


def commands(command, path="peerwatt"):
    offers, demands = [], []
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for each in command.params:
        if each in arguments:
            names = [f"{(each.metavar or each.name).upper()} at {arguments.index(each)}"]
        else:
            names = each.opts + each.secondary_opts
        demands += names[:1] * each.required
        offers += names + [f"{name} {fact}" for name in names for fact in parameter(each)]
    found = {path: {"offers": offers, "demands": demands}}
    for name, below in getattr(command, "commands", {}).items():
        found |= commands(below, f"{path} {name}")
    return found


def parameter(each):
    yield "takes no value" if getattr(each, "is_flag", False) else f"takes {each.nargs} values"
    if each.multiple:
        yield "may be repeated"
    if not each.required:
        yield f"defaults to {getattr(each.default, 'value', each.default)}"
    kind = getattr(each, "type", None) or each.type_descriptor  # typer has moved it
    for choice in getattr(kind, "choices", None) or ():
        yield f"may be {getattr(choice, 'value', choice)}"
    for variable in [each.envvar] if isinstance(each.envvar, str) else each.envvar or ():
        yield f"is read from {variable}"


def names():
    exported = {name: getattr(peerwatt, name) for name in peerwatt.__all__}
    found = {}
    for name, thing in exported.items():
        found[name] = signature(thing)
        if not inspect.isclass(thing):
            continue
        for base in thing.__mro__[1:]:
            if base.__module__ == "builtins" or base in exported.values():
                found[name]["offers"].append(f"is a {base.__name__}")
        # A field without a default is not in a dataclass's dir().
        for member in {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}:
            if not member.startswith("_"):
                value = getattr(thing, member, None)
                found[f"{name}.{member}"] = signature(value if inspect.isfunction(value) else None)
    return found


def signature(thing):
    offers, demands = ["is callable" if callable(thing) else "is an attribute"], []
    try:
        parameters = inspect.signature(thing).parameters
    except (TypeError, ValueError):  # an attribute, or an exception's built-in constructor
        parameters = {}
    for position, (name, each) in enumerate(parameters.items()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            offers.append(f"{each.kind.description} arguments")
            continue
        if each.kind != each.KEYWORD_ONLY:
            offers.append(f"{name} at {position}")
        if each.kind != each.POSITIONAL_ONLY:
            offers.append(f"{name} by keyword")
        if each.default is each.empty:
            demands.append(name)
        else:
            offers.append(f"{name} defaults to {each.default!r}")
    return {"offers": offers, "demands": demands}


if __name__ == "__main__":
    print(json.dumps({"commands": commands(command_tree()), "names": names()}))
