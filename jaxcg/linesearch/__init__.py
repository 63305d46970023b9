"""Line searches. They see only scalars: a step, the value there and the slope there."""

from jaxcg.linesearch.conditions import (
    ApproximateWolfe,
    Armijo,
    Exact,
    LineSearch,
    StrongWolfe,
    Wolfe,
)

__all__ = ["ApproximateWolfe", "Armijo", "Exact", "LineSearch", "StrongWolfe", "Wolfe"]
