"""Chang's dual consensus ADMM, the baseline of the Tracking-ADMM paper.

It is the loop of `edge_admm.py` with z = (z + T)/2, a fixed ρ and no restarts.
"""

from peerwatt.protocol.algorithms.edge_admm import EdgeAdmm
from peerwatt.protocol.problem import NOTHING, Vector


class DualConsensusAdmm(EdgeAdmm):
    orders = 0
    pipelined = False

    def first_penalty(self) -> float:
        context = self.context
        return context.settings.penalty or context.sizes.power / context.fixed_price

    def blend(self) -> Vector:
        return (self.z + self.heard) / 2

    def settle(self, price: Vector) -> None:
        """Each epoch starts cold: a neighbour's z cannot be recovered from its last message."""

    def signals(self) -> Vector:
        return NOTHING

    def steer(self, signals: Vector, round: int) -> Vector:
        return NOTHING

    def obey(self, orders: Vector) -> None:
        pass
