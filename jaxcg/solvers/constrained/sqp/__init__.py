"""Sequential quadratic programming with a damped BFGS matrix, for problems of a modest size.

Each step solves an elastic quadratic program, and is searched with Powell's (1978) penalty function
and a second-order correction. Where progress ends at a feasible point, probes measure the curvature
along the active constraints, and the verdict rests on the Newton step that they give. Where it ends
elsewhere, the same iteration *restores*: it minimises the sum of the squared violations.
"""

from jaxcg.solvers.constrained.sqp.solver import SQP

__all__ = ["SQP"]
