"""What the package needs of JAX and JAX does not publish. A failure says that it has moved."""

import contextlib
import gc
import re
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from jax.extend import core
from jax.interpreters import mlir
from numpy.testing import assert_allclose

import jaxcg
from jaxcg.backend import cost, internals, lanes, launches, program, sharding, signature
from jaxcg.backend.native import targets
from jaxcg.driver import width
from tests.compiling import compilations

X = np.array([1.0, -2.0])
# JAX has announced that these will be its default.
FLAGS = ["jax_remat3", "jax_custom_vjp3", "jax_custom_jvp3"]


@contextlib.contextmanager
def announced(is_on=True):
    before = {flag: jax.config.values[flag] for flag in FLAGS if flag in jax.config.values}
    for flag in before:
        jax.config.update(flag, is_on)
    try:
        yield
    finally:
        for flag, value in before.items():
            jax.config.update(flag, value)


@pytest.fixture(params=[False, True], ids=["today", "announced"])
def flags(request):
    with announced(request.param):
        yield


def equations(function, *args):
    return jax.make_jaxpr(function)(*args).jaxpr.eqns


def reversed_square(factor=2.0):
    square = jax.custom_vjp(lambda a: a * a)
    square.defvjp(lambda a: (a * a, a), lambda a, g: (factor * a * g,))
    return square


def test_the_primitives_that_are_known_by_name_exist():
    tables = [cost._WEIGHTS, lanes._ELEMENTWISE, lanes._VIEWS, lanes._CALLS, lanes._JOINS]
    tables += [launches._NEEDS_BRANCHES, program._REMEMBERING, targets._PACKING, width._CALLS]
    source = "".join(path.read_text() for path in Path(jaxcg.__file__).parent.rglob("*.py"))
    compared = re.findall(r'primitive\.name [=!]= "([\w-]+)"', source)
    jax.jit(lambda x: jnp.fft.fft(jnp.linalg.inv(x)))  # so that their modules are loaded
    existing = {each.name for each in gc.get_objects() if issubclass(type(each), core.Primitive)}
    assert compared and set(compared).union(*tables) - existing <= {"stack"}  # which 0.10 lacks


def test_custom_rules_and_checkpoints_are_recognised(flags):
    forward = jax.custom_jvp(jnp.sin)
    forward.defjvps(lambda da, *_: da)
    found = equations(lambda x: jax.checkpoint(jnp.cos)(reversed_square()(forward(x))), X)
    assert list(map(internals.name, found)) == ["custom_jvp_call", "custom_vjp_call", "remat2"]
    assert [bool(internals.custom_rule(each)) for each in found] == [True, True, False]
    inside = [cost.primitives(*internals.bodies(each)) - {"jit"} for each in found]
    assert inside == [{"sin"}, {"mul"}, {"cos"}]
    assert cost.has_reverse_rule(jax.make_jaxpr(jax.checkpoint(reversed_square()))(X).jaxpr)
    assert not cost.has_reverse_rule(jax.make_jaxpr(forward)(X).jaxpr)


def test_jaxs_own_rules_are_known_by_their_place():
    found = cost.equations(jax.make_jaxpr(jnp.logaddexp)(X, X).jaxpr)
    _, place = next(filter(None, (internals.custom_rule(each) for each, _ in found)))
    assert place.partition(" at ")[2].startswith(internals.MATHEMATICS)


def test_a_late_operation_shows_its_state():
    with announced():
        (equation,) = equations(jax.checkpoint(jnp.cos), X)
    assert equation.primitive.name == internals.LATE
    assert "jaxpr" in dict(internals.late_state(equation.params["_prim"])[1:])
    assert internals.late_state(np.ones(2)) is None


def test_a_custom_root_is_the_same_program_each_time():
    def traced():
        def root(a):
            return [lax.custom_root(lambda x: x - a, a, lambda f, x: a, lambda g, y: y)]

        return program.trace(root, [X])[0]

    assert traced() == traced()


def test_a_mapped_value_is_recognised():
    seen = []
    jax.vmap(lambda *both: seen.extend(map(internals.is_mapped, both)), (0, None))(X, X)
    assert seen == [True, False]


def test_effects_are_recognised():
    def effects(function, *args, **keywords):
        return jax.make_jaxpr(function, **keywords)(*args).effects

    ref = jax.new_ref(jnp.ones(2))
    assert not any(map(internals.writes_ref, effects(lambda r: r[...], ref)))
    assert any(map(internals.writes_ref, effects(lambda r: jax.ref.set(r, 0, 0.0), ref)))
    assert any(map(internals.writes_ref, effects(lambda r: jax.ref.addupdate(r, 0, 1.0), ref)))
    assert any(map(internals.makes_ref, effects(lambda x: jax.new_ref(x)[...], X)))
    talk = effects(lambda x: lax.psum(x, "batch"), X, axis_env=[("batch", 2)])
    assert list(map(internals.named_axis, talk)) == ["batch"]


def test_the_settings_of_jit_are_seen():
    def twice(x, y):
        return 2 * x

    plain = internals.jit_settings(jax.jit(twice))
    assert plain == internals.jit_settings(jax.jit(twice)) is not None
    assert plain != internals.jit_settings(jax.jit(twice, donate_argnums=0))
    assert internals.jit_settings(jax.jit(twice, static_argnames="y")) is None


@pytest.mark.parametrize(
    "call", [jax.checkpoint, jax.jit, lambda f: lambda x: lax.while_loop(jnp.any, f, x)]
)
def test_a_remembered_trace_is_found_and_forgotten(call, flags):
    traces = []

    def body(x):
        traces.append(None)
        return x

    (equation,) = equations(lambda x: call(body)(x), X)
    origins = set(map(internals.origin, internals.bodies(equation)))
    own = [each for each in internals.remembered() if each.function is body]
    assert own and all(each.is_of(origins) and each.trace(body) for each in own)
    assert len(traces) == 1
    internals.forget(body)
    equations(lambda x: call(body)(x), X)
    assert len(traces) == 2


def test_a_witness_lives_until_the_cache_is_cleared():
    jitted = jax.jit(lambda x: 2 * x)
    kept = equations(jitted, X), jitted(X)
    witness = weakref.ref(internals.witness(jitted.__wrapped__))
    assert kept and witness() is not None
    jitted.clear_cache()
    assert witness() is None


def probe(note):
    """A primitive that does nothing, and hands the context of its lowering to `note`."""
    primitive = core.Primitive("probe")
    primitive.def_abstract_eval(lambda kind: kind)
    mlir.register_lowering(primitive, lambda context, value: (note(context), [value])[1])
    return primitive


def test_a_lowering_knows_its_program():
    seen, readers = [], (internals.own_devices, internals.is_shared_out, internals.program_name)
    primitive = probe(lambda context: seen.append([read(context) for read in readers]))

    def outermost(x):
        return jax.jit(primitive.bind)(x)

    def on_each(x):
        seen.append(sharding.varying(x))
        return primitive.bind(x)

    jax.jit(outermost).lower(X)
    jax.export.export(jax.jit(outermost))(X)
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("a",))
    jax.jit(jax.shard_map(on_each, mesh=mesh, in_specs=jax.P("a"), out_specs=jax.P("a"))).lower(X)
    assert seen[0][:2] == [1, False] and "outermost" in seen[0][2]
    assert seen[1][0] == 0 and seen[2] == {"a"} and seen[3][0] == 1
    two = jax.sharding.NamedSharding(jax.sharding.AbstractMesh((2,), ("a",)), jax.P("a"))
    split = jax.jit(outermost).trace(jax.ShapeDtypeStruct((2,), "f4", sharding=two))
    split.lower(lowering_platforms=("cpu",))
    assert seen[4][:2] == [0, True]


def test_a_program_keeps_what_its_lowering_asks():
    kept = weakref.WeakSet()

    def note(context):
        kept.add(value := lambda: None)
        internals.keep_alive(context, value)

    compiled = jax.jit(probe(note).bind).lower(X).compile()
    gc.collect()
    assert len(kept) == 1 and compiled(X).tolist() == X.tolist()


def test_checkify_looks_into_a_primitive():
    def body(x):
        checkify.check(x[0] > 0, "not positive")
        return [jnp.log(x)]

    primitive = core.Primitive("opaque")
    primitive.multiple_results = True
    primitive.def_abstract_eval(lambda kind: [kind])
    internals.check_as(primitive, lambda x: jax.make_jaxpr(body)(x))
    checked = checkify.checkify(primitive.bind, checkify.all_checks)
    assert checked(X)[0].get() is None and "not positive" in checked(-X)[0].get()


@pytest.mark.parametrize("jit", [None, True])
def test_a_changed_value_under_a_checkpoint_is_seen(flags, jit):
    centre = [1.0]
    inner = jax.checkpoint(lambda x: jnp.sum((x - centre[0]) ** 2))
    for centre[0] in (1.0, 3.0):
        assert_allclose(jaxcg.minimize(lambda x: inner(x), X, jit=jit).x, centre[0], atol=1e-5)


@pytest.mark.parametrize("jit", [None, True])
def test_a_fit_through_a_reverse_rule(flags, jit):
    square = reversed_square()
    found = jaxcg.least_squares(lambda x: square(x) - 4, X, jit=jit)
    assert_allclose(found.x, [2, -2], atol=1e-5)


def test_the_derivative_of_a_solve_through_a_reverse_rule(flags):
    square = reversed_square()
    slope = jax.grad(lambda a: jaxcg.minimize(lambda x: square(x - 3 * a) + x, 0.0).x)(2.0)
    assert slope == pytest.approx(3)


def test_a_loop_and_a_rule_of_jaxs_are_compiled_once(flags):
    def objective(x):
        return lax.scan(lambda c, a: (c + jax.nn.relu(a - 5) + (a - 3) ** 2, None), 0.0, x)[0]

    assert_allclose(jaxcg.minimize(objective, X, jit=True).x, 3, atol=1e-5)
    with compilations() as compiled:
        assert_allclose(jaxcg.minimize(objective, X + 1, jit=True).x, 3, atol=1e-5)
    assert not compiled


@pytest.mark.parametrize("function", [lambda x: jnp.hypot(x, 2), jax.scipy.special.log_ndtr])
def test_jaxs_own_rules_need_no_trace_at_each_call(function):
    key = signature.Signature()
    key.of(jax.make_jaxpr(function)(X))
    assert not key.hides_rules
