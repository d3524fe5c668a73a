"""Chang's dual consensus ADMM, the baseline of the Tracking-ADMM paper.

It is the loop of `edge_admm.py` with z = (z + T)/2, a fixed ρ and no restarts.
"""

from peerwatt.protocol.algorithms.edge_admm import EdgeAdmm
from peerwatt.protocol.problem import NOTHING, Vector


class DualConsensusAdmm(EdgeAdmm):
    orders = 0

    def blend(self, after: Vector) -> Vector:
        return (self.z + after) / 2

    def steer(self, signals: Vector, round: int) -> Vector:
        return NOTHING

    def obey(self, orders: Vector) -> None:
        pass
