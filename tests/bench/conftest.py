"""Made-up results, so that files and profiles are tested without compiling anything."""

import pytest

from jaxcg.bench import Record, Results

OPTIONS = {"gtol": 1e-6, "norm": 2, "maxiter": 10_000, "maxfev": None, "perturb": 0.0, "seed": 0}


@pytest.fixture(scope="session")
def made_up():
    """Results from each method's list of counts, in which None is a failure."""

    def make(counts, suite="ttrmil", first=1, **options):
        records = [
            Record(
                *(number, "bowl", 2, label, count is not None),
                status="converged" if count is not None else "stalled",
                **dict.fromkeys(("nit", "nfev", "njev"), 1 if count is None else count),
                time=1e-3 * (count or 1),
                compile_time=0.0,
            )
            for label, line in counts.items()
            for number, count in enumerate(line, start=first)
        ]
        rows = sorted({record.number for record in records})
        methods = {label: {"method": label, "line_search": "Exact()"} for label in counts}
        return Results(suite, rows, methods, OPTIONS | options, [{"device": "cpu"}], records)

    return make
