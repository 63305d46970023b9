"""Where each name of the top level comes from. `jaxcg.__all__` lists them."""

# ruff: noqa: F401

from jaxcg.constraints import Constraint
from jaxcg.directions import Direction, Method, Products
from jaxcg.fitting import (
    CurveFit,
    InverseHessian,
    LeastSquaresResult,
    curve_fit,
    inverse_hessian,
    least_squares,
)
from jaxcg.fitting.intervals import profile_intervals
from jaxcg.hopping import GlobalResult, global_minimize
from jaxcg.inputs.bounds import Bounds
from jaxcg.interop import as_optax, as_scipy
from jaxcg.linesearch import ApproximateWolfe, Armijo, Exact, StrongWolfe, Wolfe
from jaxcg.minimising.stepper import Stepper, StepperState
from jaxcg.results.history import History
from jaxcg.results.minimum import Result
from jaxcg.results.status import Status
from jaxcg.roots import RootResult, root
from jaxcg.solve import minimize
from jaxcg.sweep import Minima, best_result, distinct_minima, draw_starts, multistart
