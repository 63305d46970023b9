"""Where each name of the top level comes from. `jaxcg.__all__` lists them."""

# ruff: noqa: F401
from jaxcg.api.curve_fit import curve_fit
from jaxcg.api.global_minimize import global_minimize
from jaxcg.api.least_squares import least_squares
from jaxcg.api.minimize import minimize, multistart
from jaxcg.api.root import root
from jaxcg.api.stepper import Stepper, StepperState
from jaxcg.directions import Direction, Method, Products
from jaxcg.fitting.hessian import InverseHessian, inverse_hessian
from jaxcg.fitting.intervals import profile_intervals
from jaxcg.fitting.results import CurveFit
from jaxcg.hopping.result import GlobalResult
from jaxcg.inputs.bounds import Bounds
from jaxcg.inputs.constraints import Constraint
from jaxcg.interop import as_optax, as_scipy
from jaxcg.linesearch import ApproximateWolfe, Armijo, Exact, StrongWolfe, Wolfe
from jaxcg.results.fit import LeastSquaresResult
from jaxcg.results.history import History
from jaxcg.results.minimum import Result
from jaxcg.results.root import RootResult
from jaxcg.results.status import Status
from jaxcg.sweep.minima import Minima, best_result, distinct_minima
from jaxcg.sweep.starts import draw_starts
