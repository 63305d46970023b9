"""With exact steps on quadratics, the counts depend on the formula alone, and match the paper's."""

import pytest

import jaxcg
from jaxcg import bench, problems

QUADRATICS = [73, 74, 75, 76, 77, 78, 95, 96]


@pytest.mark.parametrize("method", ["prp", "rmil"])
def test_exact_search_gives_the_published_iterations(method):
    results = bench.run("ttrmil", method, rows=QUADRATICS, line_search=jaxcg.Exact())
    published = {
        entry.number: entry.nit
        for entry in problems.suite("ttrmil").published
        if entry.method == method and entry.number in QUADRATICS
    }
    assert all(record.solved for record in results.records)
    assert {r.number: r.nit for r in results.records} == pytest.approx(published, abs=1)
