import networkx as nx
import numpy as np
import pytest
from kit import bundled_document, car, document, simulator_of

from peerwatt import InputError
from peerwatt.protocol import epoch
from peerwatt.protocol.errors import PeerError
from peerwatt.protocol.messaging import graphs, link, rounds, wire
from peerwatt.protocol.messaging.tree import rank
from peerwatt.scenarios import loading


def cars(count, **network):
    agents = {f"c{k}": car(5 + k % 3) for k in range(count)}
    return document(
        agents, grid={"price": [3, 1, 2, 4], "import_limit": 2 * count}, network=network
    )


@pytest.mark.parametrize("shape", graphs.SHAPES)
@pytest.mark.parametrize("count", [1, 2, 3, 5, 6, 17])
def test_every_shape_joins_everyone(shape, count):
    names = [f"n{k}" for k in range(count)]
    graph = nx.Graph(graphs.shaped(shape, names))
    graph.add_nodes_from(names)
    assert nx.is_connected(graph)
    if shape == "regular":
        assert {degree for _, degree in graph.degree} == {min(4, count - 1)}


@pytest.mark.parametrize(
    ("network", "words"),
    [
        ({"links": [["c0", "c1"], ["c1", "c2"]]}, "c3 cut off"),
        (
            {"links": [["c0", "c1"], ["c1", "c2"], ["c2", "c0"], ["c2", "c3"]], "directed": True},
            "c3 cut off",
        ),
        ({"phases": [[["c0", "c1"], ["c1", "c3"]], [["c3", "c0"]]]}, "c2 cut off"),
        ({"links": [["c0", "c9"]]}, "'c9', which is no agent"),
    ],
)
def test_a_graph_that_leaves_someone_out_is_refused(network, words):
    with pytest.raises(InputError, match=words):
        loading.from_document(cars(4, **network))


@pytest.mark.parametrize("shape", graphs.SHAPES)
def test_the_elected_tree_is_breadth_first_whatever_the_timing(shape, monkeypatch):
    parents, elect = {}, epoch.elect

    def watched(net, me, *rest):
        tree, counted = yield from elect(net, me, *rest)
        parents.setdefault(me, set()).add(tree.above and tree.above.id)
        return tree, counted

    monkeypatch.setattr(epoch, "elect", watched)
    for seed in range(3):
        simulator_of(cars(13, shape=shape), seed).settle()
    assert all(len(each) == 1 for each in parents.values())
    root = min(parents, key=rank)
    depth = nx.shortest_path_length(
        nx.Graph(graphs.shaped(shape, sorted(parents, key=lambda n: int(n[1:])))), root
    )
    assert parents.pop(root) == {None}
    assert all(depth[parent] == depth[name] - 1 for name, (parent,) in parents.items())


@pytest.mark.parametrize(
    ("name", "algorithm"),
    [
        ("nine-microgrids", "auto"),
        ("nine-microgrids", "row-stochastic-gradient"),
        ("four-generators", "push-sum-gda"),
        ("logistic", "push-pull"),
    ],
)
def test_tokens_and_sums_go_only_the_way_of_the_links(name, algorithm, monkeypatch):
    backward, forward, send, longest = [], [], link.Link.send, [0]

    def watched(self, kind, values):
        (forward if self.neighbour.sends else backward).append(kind)
        longest[0] = max(longest[0], len(self.inbox), len(self._kept))
        send(self, kind, values)

    monkeypatch.setattr(link.Link, "send", watched)
    settings = {"name": algorithm, "max_rounds": 200}
    simulator_of(bundled_document(name) | {"algorithm": settings}).settle()
    assert set(backward) == {rounds.CONTROL}
    assert {rounds.UP, rounds.DOWN} <= set(forward)
    assert longest[0] < link.MAX_BUFFERED


def test_a_sender_that_runs_too_far_ahead_is_refused():
    stream = link.Link(link.Neighbour("a"), [], 0)
    for sequence in range(link.MAX_BUFFERED):
        stream.accept(wire.Data(sequence, 0, b""))
    with pytest.raises(PeerError, match="ahead"):
        stream.accept(wire.Data(link.MAX_BUFFERED, 0, b""))


@pytest.mark.parametrize(
    "setting",
    [
        {"grid.price": [1, "a", {"csv": "secrets.csv", "column": "x"}]},
        {"grid.price": [1, "a", [1.0, float("nan"), 1.0, 1.0]]},
        {"grid.import_limit": [1, "a", [1.0]]},
        {"model": [1, "a", "file.py:function"]},
        {"window": [99, "", 99]},
        {"enrolled": [3, "", "three"]},
        {"left/c1": "yes"},
        {"grid.import_limit": [1, "a", -5]},
        {"surge/c1": [1, "c1", {"*": [0, {"grid/import": [float("nan")]}]}]},
    ],
)
def test_bad_shared_settings_close_the_link_and_are_not_kept(setting):
    simulator = simulator_of(cars(2))
    simulator.settle()
    agent = simulator.agents["c0"]
    before = agent.ledger
    agent.receive("c1", wire.encode(wire.News(setting))[4:], 0.0)
    assert [peer for peer, _ in agent.duties().hangups] == ["c1"]
    assert agent.ledger is before


def test_metropolis_weights_are_doubly_stochastic():
    graph = nx.lollipop_graph(4, 3)
    weights = np.zeros((7, 7))
    for node in graph:
        around = list(graph[node])
        weights[node, around] = graphs.metropolis_weights(
            np.array([graph.degree[k] for k in around], float)
        )
    assert weights == pytest.approx(weights.T)
    assert (weights.sum(axis=1) < 1).all()


@pytest.mark.parametrize(("absurd", "state"), [(1e90, "degraded"), (1e200, "not-converged")])
def test_a_sum_that_is_finite_but_absurd_ends_the_epoch_without_a_plan(absurd, state, monkeypatch):
    fields = epoch.scale_fields
    monkeypatch.setattr(epoch, "scale_fields", lambda own: fields(own) | {"log_power": absurd})
    simulator = simulator_of(cars(3))
    simulator.settle()
    assert {(a.progress.state, a.ledger.plan) for a in simulator.agents.values()} == {(state, None)}
