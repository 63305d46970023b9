"""A sweep gives each start what `minimize` gives it."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Method, Status
from jaxcg.backend import xla
from tests.sweep.landscapes import bowl, himmelblau, normal

COUNT = 11


def rule(p):
    return jaxcg.Direction(beta=jnp.maximum(p.gy / p.pp, 0))


def with_aux(x, centre, weight):
    return bowl(x, centre, weight), {"twice": 2 * x, "positive": jnp.sum(x > 0)}


def of_tree(x, centre, weight):
    return bowl(jnp.concatenate([x["a"].ravel(), x["b"][None]]), centre, weight)


def of_complex(z, centre, weight):
    return bowl(z.real, centre, weight) + bowl(z.imag, -centre, weight)


def precondition(x, v, centre, weight):
    return v / (jnp.arange(1, 6) + centre**2)


X = normal(COUNT, 5)
CASES = {
    "default, pytree": (of_tree, {"a": X[:, :4].reshape(-1, 2, 2), "b": X[:, 4]}, {}),
    "rule, history, aux": (with_aux, X, {"method": rule, "history": 4, "has_aux": True}),
    "beale, complex": (of_complex, X + 1j * X[::-1], {"method": "beale", "norm": jnp.inf}),
    "plain, preconditioned": (bowl, X, {"method": Method(memory=0), "precondition": precondition}),
    "limited, callback, jac": (
        bowl,
        X,
        {"method": Method(memory=3), "jac": jax.grad(bowl), "callback": lambda i: i.fun < -1},
    ),
    "float32": (bowl, X.astype("f4"), {"method": "ttrmil+", "gtol": 1e-2, "maxiter": 7}),
}


@pytest.mark.parametrize("case", CASES)
def test_each_start_gets_its_solo_result(case):
    fun, starts, options = CASES[case]
    dtype, tolerance = (np.float32, 1e-3) if case == "float32" else (np.float64, 1e-8)
    centres, options = normal(COUNT, 5, seed=1).astype(dtype), {"gtol": 1e-5} | options
    batch = jaxcg.multistart(fun, starts, (centres, 0.5), args_axes=(0, None), lanes=3, **options)
    assert batch.success.any()
    assert "callback" not in options or Status.CALLBACK in batch.status
    for row in range(COUNT):
        x0, got = jax.tree.map(lambda a, row=row: np.asarray(a)[row], (starts, batch))
        solo = jaxcg.minimize(fun, x0, (centres[row], 0.5), **options)
        if solo.history:  # the last steps are ratios of tiny numbers
            np.testing.assert_allclose(got.history.step, solo.history.step, rtol=1e-4)
            got.history = got.history._replace(step=solo.history.step)
        assert jax.tree.structure(got) == jax.tree.structure(solo)
        for ours, theirs in zip(jax.tree.leaves(got), jax.tree.leaves(solo), strict=True):
            np.testing.assert_allclose(ours, np.asarray(theirs), 0, tolerance, strict=True)


@pytest.mark.parametrize(("lanes", "cores"), [(1, 1), (7, 3), (1000, 1)])
def test_any_lanes_and_cores_keep_the_order(lanes, cores, monkeypatch):
    monkeypatch.setattr(xla, "cores", lambda: cores)
    centres = normal(2, 50)
    options = {"args_axes": (-1, None), "lanes": lanes, "method": "prp+", "gtol": 1e-7}
    result = jaxcg.multistart(bowl, np.zeros((50, 2), int), (centres, 2), **options)
    assert result.success.all()
    np.testing.assert_allclose(result.x, 2 * centres.T, atol=1e-6)


def test_bounds_may_be_shared_or_differ_between_starts():
    centres, upper = normal(9, 2), abs(normal(9, 2, seed=1))

    def sweep(upper):
        options = {"args_axes": (0, None), "gtol": 1e-7, "lanes": 2, "checkpoint": "sweep"}
        bounds = jaxcg.Bounds([-0.5, None], upper)
        return jaxcg.multistart(bowl, normal(9, 2), (centres, 1.0), bounds=bounds, **options)

    expected = np.clip(centres, [-0.5, -np.inf], upper)
    for result in (sweep(upper), sweep(upper)):  # the second reads the file
        np.testing.assert_allclose(result.x, expected, atol=1e-6)
        np.testing.assert_array_equal(result.active, np.sign(centres - expected))
    with pytest.raises(ValueError, match=r"other options \(bounds="):
        sweep(upper[::-1])


def test_failed_starts_harm_no_other():
    def well_beside_a_cliff(x):
        return jnp.sum(x**2 - x**3 / 3)

    good = np.random.default_rng(0).uniform(-0.3, 0.3, (40, 2))
    mixed = good.copy()
    mixed[::4], mixed[1::4], mixed[2] = np.nan, 5, np.inf
    clean, result = (
        jaxcg.multistart(well_beside_a_cliff, x, lanes=4, gtol=1e-8) for x in (good, mixed)
    )
    status, kept = np.asarray(result.status), (mixed == good).all(axis=1)
    assert {*status[::4], status[2]} == {Status.NON_FINITE_START}
    assert set(status[1::4]) == {Status.UNBOUNDED}
    assert clean.success.all()
    for ours, theirs in zip(jax.tree.leaves(result), jax.tree.leaves(clean), strict=True):
        # Rounding can depend on the lane that a start gets.
        np.testing.assert_allclose(np.asarray(ours)[kept], np.asarray(theirs)[kept], 0, 1e-14)
    assert "19 of 40: Converged" in str(result) and len(str(result).splitlines()) < 15


def test_derivatives_under_jit_in_own_data_and_a_closure():
    starts, centres = normal(6, 2), normal(6, 2, seed=1)
    starts[0] = np.nan

    def total(centres, weight):
        def fun(x, centre):
            return bowl(x, centre, weight)

        result = jaxcg.multistart(fun, starts, (centres,), args_axes=0, lanes=2, method="prp+")
        return jnp.sum(result.x[1:] ** 2) + jnp.sum(result.fun[1:])

    by_centres, by_weight = jax.jit(jax.grad(total, (0, 1)))(centres, 2.0)
    np.testing.assert_allclose(by_centres[1:], 8 * centres[1:] + 1, atol=1e-6)
    np.testing.assert_allclose(by_weight, 4 * np.sum(centres[1:] ** 2), rtol=1e-6)


def test_a_second_call_compiles_nothing_and_reads_the_present_data(caplog):
    shift = np.ones(2)

    def sweep(gtol):
        return jaxcg.multistart(
            lambda x: jnp.sum((x - shift) ** 2), normal(8, 2), method="fr", gtol=gtol
        )

    np.testing.assert_allclose(sweep(1e-8).x, 1)
    shift *= 5
    with jax.log_compiles():
        np.testing.assert_allclose(sweep(1e-9).x, 5)
    assert "Compiling" not in caplog.text


def test_a_setting_of_jax_takes_effect():
    @jax.jit
    def fun(x):
        return (x - (jax.default_matmul_precision.value == "bfloat16")) ** 2

    def sweep():
        return jaxcg.multistart(fun, normal(4), method="fr", lanes=1).x

    np.testing.assert_allclose(sweep(), 0, atol=1e-9)
    with jax.default_matmul_precision("bfloat16"):
        np.testing.assert_allclose(sweep(), 1)


def test_a_first_import_inside_a_trace_is_not_taken_for_a_plain_call():
    code = """if True:
        import jax
        def check():
            from jaxcg.backend import xla
            assert not xla.is_outermost()
        jax.eval_shape(check)
    """
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])


def test_working_memory_follows_lanes_and_not_starts():
    def sweep(starts):
        return jaxcg.multistart(lambda x: bowl(x, 1.0, 1.0), starts, lanes=8, method="prp+")

    def bytes_for(count):
        shape = jax.ShapeDtypeStruct((count, 50), float)
        memory = jax.jit(sweep).lower(shape).compile().memory_analysis()
        return np.array([memory.temp_size_in_bytes, memory.output_size_in_bytes])

    # Each further start may cost a row of results in the loop's buffer, and nothing else.
    working, output = bytes_for(20_000) - bytes_for(10_000)
    assert working <= 1.02 * output


def lennard_jones(x):
    first, second = np.triu_indices(len(x), 1)
    sixth = jnp.sum((x[first] - x[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(sixth**2 - sixth)


@pytest.mark.parametrize(
    ("atoms", "count", "lowest"), [(7, 128, -16.505384), (13, 1024, -44.326801)]
)
def test_finds_the_lowest_lennard_jones_cluster(atoms, count, lowest):
    """The energies are those of Wales and Doye (1997)."""
    starts = jaxcg.draw_starts(-1, 1, count, shape=(atoms, 3))
    result = jaxcg.multistart(lennard_jones, starts, gtol=1e-6, maxiter=1000)
    assert float(jaxcg.best_result(result).fun) == pytest.approx(lowest, abs=1e-6)
    if atoms == 7:  # it has four minima (Hoare and McInnes, 1976)
        found = jaxcg.distinct_minima(result, by="fun").fun[:4]
        np.testing.assert_allclose(found, [lowest, -15.935043, -15.593211, -15.533060], atol=1e-6)


@pytest.mark.parametrize(
    ("starts", "options", "message"),
    [
        (np.zeros((0, 2)), {}, "no starts"),
        ([], {}, "no starts"),
        (1.0, {}, "use jaxcg.minimize"),
        ({"a": np.zeros(3), "b": np.zeros(4)}, {}, r"starts\['a'\] has 3, starts\['b'\] has 4"),
        ([[1, 2], [3]], {}, "differ in length"),
        (X, {"args": (X,), "args_axes": (0, 0)}, "does not fit args"),
        (X, {"args": (X,), "args_axes": 1}, r"axis 1 of args\[0\].*shape is \(11, 5\)"),
        (X, {"args": (X,), "args_axes": ("rows",)}, "integers and None"),
        (X, {"args_axes": 0}, "args holds no array"),
        (X, {"bounds": jaxcg.Bounds(X[:3])}, r"lower bound of starts has shape \(3, 5\)"),
        (X, {"lanes": 0}, "lanes must be"),
        (X, {"lanes": True}, "lanes must be"),
        (X, {"mesh": ["cpu"]}, "jax.make_mesh"),
        (X, {"progress": "yes"}, "True or False"),
        (X, {"checkpoint": True}, "path of a file"),
        (X, {"tol": 1e-3}, "unexpected keyword argument 'tol'"),
        (X, {"gtol": np.ones(COUNT)}, "one real number"),
        (X, {"method": "fmds"}, "Did you mean 'fmsd'"),
    ],
)
def test_bad_input_names_its_cause(starts, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxcg.multistart(himmelblau, starts, **options)


@pytest.mark.parametrize("option", [{"progress": True}, {"checkpoint": "sweep"}])
def test_stages_are_refused_under_jit(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} needs .* under jit"):
        jax.jit(lambda x: jaxcg.multistart(himmelblau, x, **option))(X)
    assert not list(Path().iterdir())
