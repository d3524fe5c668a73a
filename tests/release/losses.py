"""What an old thing had and a new one lacks, in words. Additions are no loss."""

from collections import defaultdict

TYPES = {dict: "object", list: "array", str: "string", bool: "boolean"}


def lost_uses(old, new):
    """Between two descriptions from surface.py."""
    lost = [f"{name} is gone" for name in old.keys() - new.keys()]
    for name in old.keys() & new.keys():
        was, now = old[name], new[name]
        lost += [f"{name} lost: {each}" for each in was["offers"] if each not in now["offers"]]
        lost += [f"{name} demands: {each}" for each in now["demands"] if each not in was["demands"]]
    return sorted(lost)


def lost_keys(old, new):
    """Between two JSON values. A null fits any type, and a list of plain values may be empty."""
    was, now = _types(old), _types(new)
    lost = [f"{path} is gone" for path in was.keys() - now.keys() if not path.endswith("[]")]
    for path in was.keys() & now.keys():
        if was[path] and (others := now[path] - was[path]):
            lost.append(f"{path} was {min(was[path])}, and is {min(others)}")
    return sorted(lost)


def lost_values(old, new, path=""):
    """Between two JSON values that should be equal, but for added keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        lost = [f"{path}.{key} is gone" for key in old if key not in new]
        pairs = [(old[key], new[key], f"{path}.{key}") for key in old if key in new]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        lost, pairs = [], [(each, new[k], f"{path}[{k}]") for k, each in enumerate(old)]
    else:
        return [] if old == new else [f"{path} was {old}, and is {new}"]
    return lost + [each for pair in pairs for each in lost_values(*pair)]


def _types(value):
    """The types other than null that are found at each path."""
    found, waiting = defaultdict(set), [("", value)]
    while waiting:
        path, value = waiting.pop()
        found[path] |= set() if value is None else {TYPES.get(type(value), "number")}
        if isinstance(value, dict):
            waiting += [(f"{path}.{key}", each) for key, each in value.items()]
        elif isinstance(value, list):
            waiting += [(f"{path}[]", each) for each in value]
    return found
