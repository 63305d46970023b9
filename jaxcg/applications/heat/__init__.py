"""Estimating how a slab is cooled from the temperatures inside it.

The task is that of Omesa et al. (2023), section 5. The paper gives no equation, sensors or noise,
so the set-up here is our own and reproduces none of its numbers.
"""

from jaxcg.applications.heat.cases import CASES, Experiment, experiment
from jaxcg.applications.heat.inverse import Estimate, estimate, read_readings, relative_error
from jaxcg.applications.heat.slab import SENSOR_X, SENSOR_Y, TIMES, simulate

__all__ = [
    "CASES",
    "SENSOR_X",
    "SENSOR_Y",
    "TIMES",
    "Estimate",
    "Experiment",
    "estimate",
    "experiment",
    "read_readings",
    "relative_error",
    "simulate",
]
