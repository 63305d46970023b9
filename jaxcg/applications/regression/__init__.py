"""Polynomial least squares by conjugate gradients, and the papers' COVID-19 examples."""

from typing import TYPE_CHECKING

from jaxcg.applications import lazy

if TYPE_CHECKING:
    from jaxcg.applications.regression.covid import PaperRun, paper_runs
    from jaxcg.applications.regression.datasets import DATASETS, Dataset
    from jaxcg.applications.regression.polynomial import Fit, fit
else:
    __getattr__, __dir__ = lazy.names(__name__, "datasets", "polynomial", "covid")

__all__ = ["DATASETS", "Dataset", "Fit", "PaperRun", "fit", "paper_runs"]
