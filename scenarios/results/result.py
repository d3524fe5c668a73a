"""`Result`: the fields, and the plot. The plot reads the fields, so it cannot be one of them."""

from typing import TYPE_CHECKING

from peerwatt.scenarios.results.fields import ResultFields

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(ResultFields, kw_only=True):
    """The result of a run. docs/results.md describes each field."""

    def plot(self) -> "Figure":
        """The schedule against the limit, the price and the convergence, as a matplotlib figure."""
        from peerwatt.scenarios.results.plotting import plot  # matplotlib is slow to load

        return plot(self)
