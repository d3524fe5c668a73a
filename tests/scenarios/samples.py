"""Small input files of our own, in the formats of the importers."""

import json

# A mesh with a congested line (row 2), a parallel line, a tap, a phase shifter, a series capacitor,
# a shunt, a negative load, gaps in the bus numbers, and things out of service.
CASE = """\
function mpc = mesh
% It's a comment; mpc.bus = [1 2 3];
mpc.version = '2';
mpc.baseMVA = 50;
mpc.bus = [
\t10\t3\t0\t0\t0\t0\t1\t1\t0\t20\t1\t1.1\t0.9;
\t20\t2\t30\t0\t2\t0\t1\t1\t0\t20\t1\t1.1\t0.9;
\t35\t1\t120\t0\t0\t0\t2\t1\t0\t20\t1\t1.1\t0.9;
\t40\t2\t-5\t0\t0\t0\t2\t1\t0\t20\t1\t1.1\t0.9;
\t41\t1\t0\t0\t0\t0\t2\t1\t0\t20\t1\t1.1\t0.9;
\t90\t4\t77\t0\t0\t0\t2\t1\t0\t20\t1\t1.1\t0.9;
];
mpc.gen = [
\t10\t0\t0\t0\t0\t1\t100\t1\t200\t10;
\t20\t0\t0\t0\t0\t1\t100\t0\t500\t0;
\t40\t0\t0\t0\t0\t1\t100\t1\t150\t0;
\t90\t0\t0\t0\t0\t1\t100\t1\t500\t0;
];
mpc.branch = [
\t10\t20\t0\t0.2\t0\t0\t0\t0\t0\t0\t1\t-360\t360;
\t10\t35\t0\t0.1\t0\t45\t0\t0\t0\t0\t1\t-360\t360;
\t10\t20\t0\t0.4\t0\t90\t0\t0\t0\t0\t1\t-360\t360;
\t20\t35\t0\t0.1\t0\t90\t0\t0\t1.1\t-3\t1\t-360\t360;
\t35\t41\t0\t0.3\t0\t0\t0\t0\t0\t0\t1\t-360\t360;
\t41\t40\t0\t-0.1\t0\t0\t0\t0\t0\t0\t1\t-360\t360;
\t20\t40\t0\t0.3\t0\t0\t0\t0\t0\t0\t1\t-360\t360;
\t10\t40\t0\t0.01\t0\t0\t0\t0\t0\t0\t0\t-360\t360;
\t40\t90\t0\t0.1\t0\t0\t0\t0\t0\t0\t1\t-360\t360;
];
mpc.gencost = [
\t2\t0\t0\t3\t0.01\t10\t5\t0\t0\t0;
\t2\t0\t0\t2\t1\t0\t0\t0\t0\t0;
\t1\t0\t0\t3\t0\t0\t40\t1200\t150\t5600;
\t2\t0\t0\t2\t1\t0\t0\t0\t0\t0;
];
mpc.bus_name = {'North; 50%'; 'It''s ]'; 'c'; 'd'; 'e'; 'f'};
"""

DC_LINE = "mpc.dcline = [10 35 1 0 0 0 0 1 1 0 20 -Inf Inf -Inf Inf 0.5 0.02];\n"

SESSIONS = """\
arrival,departure,requested (kWh),delivered (kWh),station
2024-05-12 22:00,2024-05-13 06:00,9,8.5,a
2024-05-13 17:45,2024-05-14 07:10,30,20.25,b
2024-05-13 08:00,2024-05-13 12:30,15,10.5,c
2024-05-14 00:00,2024-05-14 03:00,9,4,a
"""

PRICES = "time;price [EUR/MWh]\n" + "".join(
    f"{13 + hour // 24}.05.2024 {hour % 24:02}:00;{hour - 5},5\n" for hour in range(48)
)


def _thermal(low, high, points, **keys):
    return {
        "must_run": 0,
        "power_output_minimum": low,
        "power_output_maximum": high,
        "ramp_up_limit": 100,
        "ramp_down_limit": 100,
        "power_output_t0": 0,
        "piecewise_production": [{"mw": mw, "cost": cost} for mw, cost in points],
        **keys,
    }


COMMITMENT = json.dumps(
    {
        "time_periods": 3,
        "demand": [60, 100, 90],
        "reserves": [5, 5, 5],
        "thermal_generators": {
            "coal": _thermal(
                20, 100, [(20, 400), (100, 1200)], must_run=1, power_output_t0=40, ramp_up_limit=15
            ),
            "=gas/é": _thermal(10, 50, [(10, 600), (30, 900), (50, 1900)]),
        },
        "renewable_generators": {
            "sun": {"power_output_minimum": [0, 0, 0], "power_output_maximum": [0, 10, 30]},
            "river": {"power_output_minimum": [5, 5, 4], "power_output_maximum": [5, 5, 4]},
        },
    },
    indent=1,
)
