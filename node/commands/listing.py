"""`peerwatt list`."""

import tomllib


def listing() -> None:
    """Show the bundled scenarios, the models and the algorithms."""
    import msgspec

    from peerwatt.protocol.algorithms import ALGORITHMS
    from peerwatt.scenarios import bundled
    from peerwatt.scenarios.models import COMMON_KEYS, MODELS

    print("Scenarios")
    for name in bundled.names():
        print(f"  {name:<25}{tomllib.loads(bundled.path(name).read_text('utf-8'))['description']}")
    print("\nModels (keys in brackets are optional)")
    for name, model in MODELS.items():
        fields = [field for field in msgspec.structs.fields(model) if field.name not in COMMON_KEYS]
        fields.sort(key=lambda field: field.name == "phases")
        print(f"  {name:<25}" + " ".join(f.name if f.required else f"[{f.name}]" for f in fields))
    print(f"  {'file.py:function':<25}your own, in cvxpy: convex, or linear with integers")
    print(f"\nAlgorithms\n  {'auto':<25}the first below that fits")
    for name, algorithm in ALGORITHMS.items():
        print(f"  {name:<25}{algorithm.summary}; {algorithm.graph} graphs")
