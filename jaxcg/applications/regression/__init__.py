"""Polynomial least squares by conjugate gradients, and the papers' COVID-19 examples."""

from jaxcg.applications.regression.covid import DATASETS, Dataset, PaperRun, paper_runs
from jaxcg.applications.regression.polynomial import Fit, fit

__all__ = ["DATASETS", "Dataset", "Fit", "PaperRun", "fit", "paper_runs"]
