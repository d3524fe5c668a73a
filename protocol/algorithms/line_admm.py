"""`edge-admm` for a power grid, where each link has rows of its own that must cancel.

residual = argmin cost + ‖residual + z‖² / (2 ρ)
price = (residual + z) / ρ
send each neighbour its rows of 2 ρ price − z
"""

import numpy as np

from peerwatt.protocol.algorithms.splitting import Splitting
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import Vector


class LineAdmm(Splitting):
    def start(self) -> Steps[None]:
        self._sizes = [self.context.task.link_sizes[link.id] for link in self.net.links]
        nothing = np.zeros(sum(self._sizes))
        ours = self.context.memory.get("line-admm", nothing)
        ours = ours if ours.size == nothing.size else nothing
        # Memory holds z at the first penalty; the two ends' z give the price and the transfer.
        theirs = yield from self.net.swap(ours, self._sizes)
        rho = self.first_penalty()
        self.begin(rho, (ours + theirs) / (2 * rho), (ours - theirs) / 2)

    def reflect(self, z: Vector) -> Steps[tuple[Vector, Vector]]:
        residual = yield from self.net.solve(self.local.prox, z, 1 / self.rho)
        sent = 2 * residual + z
        return (yield from self.net.swap(sent, self._sizes)), sent

    def settle(self, price: Vector) -> None:
        price, transfer = self.split()
        self.context.memory["line-admm"] = self.first_penalty() * price + transfer
