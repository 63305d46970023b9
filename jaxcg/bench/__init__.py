"""Running methods over a suite, and comparing them by performance profiles."""

from jaxcg.bench.profiles import Profile, profile
from jaxcg.bench.results import Record, Results
from jaxcg.bench.runner import run
from jaxcg.bench.store import load

__all__ = ["Profile", "Record", "Results", "load", "profile", "run"]
