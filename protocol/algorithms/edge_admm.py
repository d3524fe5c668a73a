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
    def start(self) -> Steps[None]:
        context, links = self.context, self.net.links
        size = context.coupling.size
        self._sizes = [size] * len(links)
        price, transfers = self._recall()
        known = np.zeros(size + 1) if price is None else np.append(price, 1)
        totals = yield from context.tree.total(known)
        price = totals[:-1] / totals[-1] if totals[-1] else context.sizes.first_price
        # A neighbour that has restarted has forgotten the transfer, and uses ours.
        ours = np.zeros((len(links), size + 1))
        for row, link in enumerate(links):
            if link.id in transfers:
                ours[row] = np.append(transfers[link.id], 1)
        theirs = yield from self.net.swap(ours, [size + 1] * len(links))
        theirs = theirs.reshape(ours.shape)
        transfer = (ours - theirs)[:, :-1] / np.maximum(ours + theirs, 1)[:, -1:]
        rho = self.first_penalty()
        if totals[-1] and not context.settings.penalty:
            rho *= WARM_PENALTY
        if not links:  # an agent alone is its own neighbour
            transfer = np.zeros((1, size))
        self._ones = np.ones(len(transfer))
        self.begin(rho, np.tile(price, (len(transfer), 1)), transfer)

    def reflect(self, z: Vector) -> Steps[tuple[Vector, Vector]]:
        total = self._ones.dot(z)
        residual = yield from self.net.solve(self.local.prox, total, 1 / (self.rho * len(z)))
        sent = (residual + total) * (2 / len(z)) - z
        if not self._sizes:
            return sent, sent
        heard = yield from self.net.swap(sent, self._sizes)
        return heard.reshape(z.shape), sent

    def settle(self) -> None:
        transfers = dict(zip([link.id for link in self.net.links], self.split()[1], strict=False))
        self.context.memory["edge-admm"] = (self.context.window, self.price, transfers)

    def _recall(self) -> tuple[Vector | None, dict[str, Vector]]:
        """The price and transfers of the last certified plan, moved on to this window."""
        context = self.context
        window, price, transfers = context.memory.get("edge-admm", (0, None, {}))
        if price is None or price.size != context.coupling.size:
            return None, {}
        moved, slots = context.window - window, context.task.slots
        if not moved:
            return price, transfers

        def moved_on(old: Vector, later: Vector) -> Vector:
            blocks = np.hstack(
                [old.reshape(-1, slots)[:, moved:], later.reshape(-1, slots)[:, -moved:]]
            )
            return blocks.ravel()

        return moved_on(price, context.sizes.first_price), {
            peer: moved_on(row, np.zeros(row.size)) for peer, row in transfers.items()
        }
