"""`edge-admm` for a power grid, where each link has rows of its own that must cancel.

residual = argmin cost + ‖residual + z‖² / (2 ρ)
price = (residual + z) / ρ
send each neighbour its rows of 2 ρ price − z

Only the two ends of a link know its rows. So at a restart they set those rows' shapes themselves.
"""

import numpy as np

from peerwatt.protocol.algorithms.splitting import WIDEST, Splitting, mean_move, reshaped
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import Vector


class LineAdmm(Splitting):
    _ordered: Vector | None = None  # a restart that both ends of each link have yet to agree on

    @property
    def orders(self) -> int:
        """Whether to restart, the new ρ, and the mean move of a row."""
        return 3

    def start(self) -> Steps[None]:
        context, task = self.context, self.context.task
        self._sizes = [task.link_sizes[link.id] for link in self.net.links]
        # Power that leaves a bus earns its price.
        flows = np.repeat(np.tile([1.0, 0.0], sum(self._sizes) // (2 * task.slots)), task.slots)
        ours = np.array([-context.sizes.price * flows, 0 * flows, np.ones(flows.size)])
        last = context.memory.get("line-admm", ours)
        yield from self._agree(self.first_penalty(), last if last.shape == ours.shape else ours)

    def step(self, round: int) -> Steps[None]:
        if self._ordered is not None:
            (_, rho, mean), self._ordered = self._ordered.tolist(), None
            shape = reshaped(self.shape, self.moves(), rho, abs(mean))
            yield from self._agree(rho, np.array([*self.split(), shape]))
        yield from super().step(round)

    def reflect(self, z: Vector) -> Steps[tuple[Vector, Vector]]:
        residual = yield from self.net.solve(self.local.prox, z, self.weight)
        sent = 2 * residual + z
        return (yield from self.net.swap(sent, self._sizes)), sent

    def shape_orders(self, signals: Vector, rho: float) -> Vector:
        return np.array([mean_move(signals[2:4], rho, signals[4])])

    def obey(self, orders: Vector) -> None:
        if orders[0] and orders[1] > 0:
            self._ordered = orders

    def settle(self, price: Vector) -> None:
        self.context.memory["line-admm"] = np.array([*self.split(), self.shape])

    def _agree(self, rho: float, ours: Vector) -> Steps[None]:
        """Begin from the mean of both ends' prices, transfers and shapes, by row."""
        theirs = yield from self.net.swap(ours.T, [3 * size for size in self._sizes])
        theirs = theirs.reshape(-1, 3).T
        self.shape = np.clip((ours[2] + theirs[2]) / 2, 1 / WIDEST, WIDEST)
        self.begin(rho, (ours[0] + theirs[0]) / 2, (ours[1] - theirs[1]) / 2)
