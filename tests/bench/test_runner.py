"""Running a suite: the records, the verdicts, resuming, and files that must be refused."""

import dataclasses
import gc
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import bench, problems
from jaxcg.bench import runner
from jaxcg.bench.entrants import enter
from jaxcg.problems import Problem, Suite

FILE = Path("run.jsonl")


def without_times(results):
    return [dataclasses.replace(r, time=None, compile_time=None) for r in results.records]


@pytest.fixture
def calls(monkeypatch):
    """Replaces the solver by one that claims success at the start, and lists its solves."""
    made = []

    def minimize(fun, x0, **options):
        if options["maxiter"] and not (made and made[-1]["x0"] is x0):
            made.append({"x0": x0, **options})
        counts = dict.fromkeys(runner.COUNTS, 1)
        return type("Result", (), {"x": x0, "status": jaxcg.Status.CONVERGED, **counts})

    monkeypatch.setattr(runner, "minimize", minimize)
    return made


def small_run(**options):
    settings = {"suite": "ttrmil", "methods": ["prp", "fr"], "rows": [53, 54], "path": FILE}
    return bench.run(**settings | options)


def test_records_match_a_direct_solve_and_share_compiled_code():
    with jax.enable_x64(False):
        results = bench.run("ttrmil", "PRP", rows=[76, 75], path=FILE)
    problem = problems.suite("ttrmil").row(76)
    direct = jaxcg.minimize(
        problem.fun, problem.x0, method="prp", line_search=jaxcg.Wolfe(0.01, 0.1), gtol=1e-6
    )
    first, second = results.records
    assert (second.number, second.method, second.status) == (76, "prp", "converged")
    assert (second.nit, second.nfev, second.solved) == (direct.nit, direct.nfev, True)
    assert second.fun == pytest.approx(-1 / 100) and second.grad_norm <= 1e-6
    assert first.compile_time > 0 == second.compile_time
    assert bench.load(FILE) == results


def test_a_problem_that_raises_fails_and_the_run_goes_on():
    def broken(x):
        raise RuntimeError("no such\nluck")

    functions = [broken, lambda x: jnp.nan * x.sum(), lambda x: x @ x]
    suite = Suite("mine", [Problem(i, "f", 2, f, [1, 2]) for i, f in enumerate(functions)])
    raised, undefined, fine = bench.run(suite, "fr", path=FILE).records
    assert (raised.status, raised.error) == ("error", "RuntimeError: no such luck")
    assert (undefined.status, undefined.fun) == ("non_finite_start", None)
    assert [record.solved for record in bench.load(FILE).records] == [False, False, True]
    assert fine.fun < 1e-12


def test_code_is_traced_once_a_size_and_then_freed():
    traced = []

    def bowl(x):
        traced.append(x.size)
        return x @ x

    def run(sizes):
        traced.clear()
        rows = [Problem(i, "bowl", n, bowl, [i] * n) for i, n in enumerate(sizes)]
        bench.run(Suite("mine", rows), "fr")
        gc.collect()
        return sorted(traced), len(jax.devices()[0].client.live_executables())

    traces, executables = run([2, 3])
    more_traces, more_executables = run([2, 3, 2, 3, 2])
    assert more_traces == traces
    assert more_executables <= executables


def test_a_false_claim_of_success_is_not_believed(calls):
    record = small_run().records[0]
    assert (record.status, record.solved) == ("converged", False)
    assert record.grad_norm == pytest.approx((56**2 + 52**2) ** 0.5)  # Booth at (5, 5)


def test_each_method_gets_its_papers_search_unless_one_is_given(calls):
    bench.run("ttrmil", rows=[53])
    assert [call["line_search"].c2 for call in calls] == [0.1, 0.1, 0.1, 0.8, 0.1]
    calls.clear()
    bench.run("fmsd", rows=[111], line_search=jaxcg.Exact())
    rules = [(call["line_search"], call["norm"], call["maxiter"]) for call in calls]
    assert rules == [(jaxcg.Exact(), jnp.inf, 2000)] * 2


def test_unrefined_methods_keep_their_constants(calls):
    results = bench.run("ttrmil", ["ttrmil", "hz"], rows=[53], refine=False)
    expected = [jaxcg.Wolfe(1e-4, 0.8, refine=False), jaxcg.ApproximateWolfe(refine=False)]
    assert [call["line_search"] for call in calls] == expected
    assert "refine=False" in results.methods["hz"]["line_search"]


def test_an_update_runs_what_is_new_and_loses_nothing(calls):
    first = small_run()
    calls.clear()
    updated = small_run(methods=["prp", "cd"], rows=[54, 55], update=True)
    assert [call["method"].name for call in calls] == ["cd", "prp", "cd"]
    assert set(first.records) < set(updated.records) and updated == bench.load(FILE)
    assert (updated.rows, list(updated.methods)) == ([53, 54, 55], ["prp", "fr", "cd"])


def test_an_update_sees_data_that_a_rule_or_a_problem_reads(calls):
    data = {"weight": 1.0, "centre": np.zeros(2), "start": [1, 2]}

    def rule(p):
        return jaxcg.Direction(beta=data["weight"] * p.gy / p.pp)

    def solves(**changed):
        data.update(changed)
        rows = [
            Problem(1, "moved", 2, lambda x: jnp.sum((x - data["centre"]) ** 2), [1, 2]),
            Problem(2, "bowl", 2, lambda x: x @ x, data["start"]),
            Problem(3, "bowl", 2, lambda x: x @ x, [3, 4]),
        ]
        calls.clear()
        assert bench.run(Suite("mine", rows), ["fr", rule], path=FILE, update=True).complete
        return len(calls)

    assert [solves(), solves(), solves(weight=1 + 1e-12)] == [6, 0, 3]
    assert [solves(centre=np.ones(2)), solves(start=[5, 6])] == [2, 2]


def test_format_1_resumes_and_updates(calls):
    stored = Path(__file__).with_name("format_1.jsonl")
    FILE.write_text("".join(stored.read_text().splitlines(True)[:-1]))
    options = {"methods": ["prp", "rmil"], "line_search": jaxcg.Exact()}
    with pytest.warns(UserWarning, match="times are mixed"):
        assert small_run(**options, rows=[53, 73, 75]).complete
    updated = small_run(**options, rows=[76], update=True)
    assert len(calls) == 3 and updated.records[:5] == bench.load(stored).records[:5]
    assert bench.load(FILE) == updated and len(updated.environments) == 2


def test_every_method_gets_the_same_perturbed_start(calls):
    small_run(perturb=0.1, seed=7, rows=[53])
    expected = problems.suite("ttrmil").row(53).perturbed(0.1, seed=7).x0.tolist()
    assert [call["x0"].tolist() for call in calls] == [expected] * 2


@pytest.mark.parametrize(("lost_bytes", "rerun"), [(0, 0), (1, 0), (30, 1), (400, 2)])
def test_a_file_cut_short_resumes(calls, lost_bytes, rerun):
    whole = small_run()
    content = FILE.read_bytes()
    FILE.write_bytes(content[: len(content) - lost_bytes])
    calls.clear()
    assert without_times(small_run()) == without_times(whole) == without_times(bench.load(FILE))
    assert len(calls) == rerun


def test_a_last_line_that_lacks_only_its_newline_is_kept(calls):
    small_run()
    FILE.write_text("\n".join(FILE.read_text().splitlines()[:3]))
    calls.clear()
    small_run()
    assert len(calls) == 2 and bench.load(FILE).complete


def test_resuming_elsewhere_warns_and_is_recorded(calls):
    small_run()
    lines = FILE.read_text().replace(f'"jax": "{jax.__version__}"', '"jax": "0.1"').splitlines(True)
    FILE.write_text("".join(lines[:2]))
    with pytest.warns(UserWarning, match="times are mixed"):
        small_run()
    assert [each["jax"] for each in bench.load(FILE).environments] == ["0.1", jax.__version__]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gtol": 1e-3}, "gtol 1e-06, not 0.001"),
        ({"rows": [53]}, "rows 53-54, not 53"),
        ({"methods": "fr"}, "methods prp, fr, not fr"),
        ({"methods": {"prp": "prp", "fr": "cd"}}, "fr with .*cd"),
        ({"line_search": jaxcg.Exact()}, r"not Exact\(\)"),
        ({"perturb": 0.5}, "perturb 0.0, not 0.5"),
        ({"suite": "ttumw"}, "suite ttrmil, not ttumw"),
    ],
)
def test_a_file_made_with_other_options_is_left_alone(calls, options, message):
    small_run()
    FILE.write_bytes(before := FILE.read_bytes()[:-30])
    with pytest.raises(ValueError, match=f"other options: .*{message}"):
        small_run(**options)
    assert FILE.read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda b: b.replace(b'"version": 1', b'"version": 2'), "version 2, newer"),
        (lambda b: b.replace(b'"version": 1', b'"version": "1"'), "damaged at line 1"),
        (lambda b: b.replace(b'"rows"', b'"rose"'), "damaged at line 1"),
        (lambda b: b.replace(b'"nit": 1', b'"nit": "1"', 1), "damaged at line 2"),
        (lambda b: b.replace(b'"nit": 1', b'"nit": null', 1), "damaged at line 2"),
        (lambda b: b.replace(b'"number": 54', b'"number": 9'), "damaged at line 4"),
        (lambda b: b.replace(b'"status"', b"\xff\x00", 1), "damaged at line 2"),
        (lambda b: b + b.splitlines(True)[1], "damaged at line 6"),
        (lambda b: b + b"some notes", "damaged at line 6"),
        (lambda b: b + b"[]\n", "damaged at line 6"),
        (lambda b: b[:50], "first line is damaged"),
        (lambda b: b"a,b\n1,2\n", "not a results file"),
    ],
)
def test_a_damaged_or_newer_file_is_left_alone(calls, damage, message):
    small_run()
    FILE.write_bytes(before := damage(FILE.read_bytes()))
    for attempt in (small_run, lambda: bench.load(FILE)):
        with pytest.raises(ValueError, match=message):
            attempt()
    assert FILE.read_bytes() == before


def test_two_runs_cannot_write_one_file(calls):
    fcntl = pytest.importorskip("fcntl")
    with FILE.open("w") as other:
        fcntl.flock(other, fcntl.LOCK_EX)
        with pytest.raises(ValueError, match="Another run is writing"):
            small_run()


def test_a_rule_is_known_by_its_code_and_constants():
    def describe(weight):
        def rule(p):
            return jaxcg.Direction(beta=weight * p.gy / p.pp)

        return enter(rule, problems.suite("ttrmil"), None)["rule"].describe()

    assert describe(0.5) == describe(0.5) != describe(0.6)
    assert "0x" not in json.dumps(describe(0.5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gtol": -1}, "gtol must be"),
        ({"perturb": float("nan")}, "perturb must be"),
        ({"maxiter": 1.5}, "maxiter must be"),
        ({"norm": 1}, "norm must be"),
        ({"rows": [105]}, "rows are 1 to 104"),
        ({"rows": []}, "no rows"),
        ({"methods": []}, "no methods"),
        ({"methods": ["fr", "FR"]}, "Two methods are called fr"),
        ({"methods": "ttrmill"}, "ttrmil"),
        ({"line_search": "wolfe"}, "jaxcg.Wolfe"),
    ],
)
def test_bad_options_stop_the_run_before_it_writes(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        small_run(**options)
    assert not FILE.exists()


def test_format_1_keeps_opening():
    results = bench.load(Path(__file__).with_name("format_1.jsonl"))
    assert results.complete and results.rows == [53, 73, 75]
    assert list(results.methods) == ["prp", "rmil"]
    assert bench.profile(results).costs["iterations"]["prp"].tolist() == [2, 10, 38]


def test_a_constrained_problem_is_judged_by_its_violation_and_the_best_value():
    def problem(number, least, best):
        above = jaxcg.Constraint(lambda x: x, least, 5)
        total = jaxcg.Constraint(lambda x: x.sum(), upper=5)
        return Problem(number, "bowl", 2, lambda x: x @ x, [3.0, 3.0], None, [above, total], best)

    rows = [
        problem(1, 1, 2.0),
        problem(2, 1, 1.9),
        problem(3, 1, float("nan")),
        problem(4, 3, 99.0),
    ]
    results = bench.run(Suite("bowls", rows))
    assert [record.solved for record in results.records] == [True, False, True, False]
    assert results.records[3].status == "infeasible"
    assert results.digests["1"] == results.digests["2"] != results.digests["4"]
