"""Estimating how a slab is cooled from the temperatures inside it.

The task is that of Omesa et al. (2023), section 5. The paper gives no equation, sensors or noise,
so the set-up here is our own and reproduces none of its numbers.
"""

from typing import TYPE_CHECKING

from jaxcg.applications import lazy

if TYPE_CHECKING:
    from jaxcg.applications.heat.cases import Experiment, experiment
    from jaxcg.applications.heat.inverse import Estimate, estimate, relative_error
    from jaxcg.applications.heat.sensors import CASES, SENSOR_X, SENSOR_Y, TIMES, read_readings
    from jaxcg.applications.heat.slab import simulate
else:
    __getattr__, __dir__ = lazy.names(__name__, "sensors", "slab", "cases", "inverse")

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
