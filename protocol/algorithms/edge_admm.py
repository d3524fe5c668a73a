"""The default method: the splitting of `splitting.py` over the links of an undirected graph.

An agent with d neighbours keeps one row z_j for each:

    s = Σ_j z_j
    residual = argmin cost + ‖residual + s‖² / (2 ρ d)
    price = (residual + s) / (ρ d)
    send 2 ρ price − z_j to j

Any z is a valid start, so a new epoch starts from the last one's prices and transfers.
"""

import numpy as np

from peerwatt.protocol.algorithms.splitting import Splitting
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import Vector

# A warm start scales ρ by this. After a change the prices are nearly right and the transfers have
# to move, and a higher ρ moves transfers faster.
WARM_PENALTY = 10.0


class EdgeAdmm(Splitting):
    pipelined = True

    def start(self) -> Steps[None]:
        context, links = self.context, self.net.links
        size, first_price = context.coupling.size, context.sizes.first_price
        self._sizes = [size] * len(links)
        price, transfers = self._recall()
        # A neighbour that has restarted has forgotten the price and the transfer, and uses ours.
        ours = np.zeros((len(links), 2, size + 1))
        for row, link in enumerate(links):
            if price is not None:
                ours[row, 0] = np.append(price, 1)
            if link.id in transfers:
                ours[row, 1] = np.append(transfers[link.id], 1)
        theirs = yield from self.net.swap(ours, [2 * size + 2] * len(links))
        theirs = theirs.reshape(ours.shape)
        known = (ours + theirs)[:, :, -1:]
        prices = (ours + theirs)[:, 0, :-1] / np.maximum(known[:, 0], 1)
        prices = np.where(known[:, 0], prices, first_price)
        transfer = (ours - theirs)[:, 1, :-1] / np.maximum(known[:, 1], 1)
        rho = self.first_penalty()
        if context.warm and not context.settings.penalty:
            rho *= WARM_PENALTY
        if not links:  # an agent alone is its own neighbour
            prices, transfer = (first_price if price is None else price)[None], np.zeros((1, size))
        self._ones, self.parts = np.ones(len(transfer)), len(transfer)
        self.begin(rho, prices, transfer)

    def reflect(self, z: Vector) -> Steps[tuple[Vector, Vector]]:
        total = self._ones.dot(z)
        residual = yield from self.net.solve(self.local.prox, total, self.weight)
        sent = (residual + total) * (2 / len(z)) - z
        if not self._sizes:
            return sent, sent
        heard = yield from self.net.swap(sent, self._sizes)
        return heard.reshape(z.shape), sent

    def settle(self, price: Vector) -> None:
        context = self.context
        transfers = dict(zip([link.id for link in self.net.links], self.split()[1], strict=False))
        context.memory["edge-admm"] = (context.window, context.task.blocks, price, transfers)

    def _recall(self) -> tuple[Vector | None, dict[str, Vector]]:
        """The price and transfers of the last plan, moved on to this window."""
        context = self.context
        window, blocks, price, transfers = context.memory.get("edge-admm", (0, None, None, {}))
        if blocks != context.task.blocks:
            return None, {}
        return context.moved_on(price, window, context.sizes.first_price), {
            peer: context.moved_on(row, window, np.zeros(row.size))
            for peer, row in transfers.items()
        }
