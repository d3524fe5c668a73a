"""An own model: a pump that must lift some water, and wears faster the harder it runs."""

import cvxpy as cp

import peerwatt


def pump(horizon, max_power, demand, tank, wear=0.0):
    """`demand` is the water drawn each hour and `tank` its size, both in kWh of pumping."""
    power = cp.Variable(horizon.slots)
    level = tank / 2 + horizon.hours * cp.cumsum(power - demand)
    return peerwatt.Resource(
        power=power,
        cost=wear * horizon.hours * cp.sum_squares(power),
        constraints=[
            power >= 0,
            power <= max_power,
            level >= 0,
            level <= tank,
            level[-1] >= tank / 2,
        ],
        states={"level": level},
    )
