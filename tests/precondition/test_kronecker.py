"""`Kronecker`, and when the default chooses it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from benchmarks import architectures, jobs
from benchmarks.jobs import layers, network
from jaxcg import linesearch, methods
from jaxcg._base.packing import packing_for
from jaxcg.precondition import Automatic, Kronecker, LimitedMemory, _contraction
from jaxcg.precondition._stacking import Permutation, Stacking, stacking_for
from tests.common import assert_close, quick_then_slow, random_system, states_of

METHOD = dataclasses.replace(methods.automatic(), preconditioner=Kronecker())
LEFT = random_system(0, n=12, condition=300)[0]
RIGHT = random_system(1, n=9, condition=300)[0]
TARGET = np.random.default_rng(0).normal(size=(12, 9))


def two_sided(x, target=TARGET):
    """Its Hessian is a Kronecker product, with a condition number of 90,000."""
    return jnp.sum((x - target) * (LEFT @ (x - target) @ RIGHT)) / 2


def first_matrix(state):
    """Of a run on one matrix, in plain NumPy."""
    (roots,) = state.pairs.inner.roots
    root = roots.scale[0] * np.kron(*(factor.root[0] for factor in roots.factors))
    return root @ root.T


def test_it_is_bfgs_on_its_last_pairs_over_a_kronecker_product():
    method = dataclasses.replace(METHOD, preconditioner=Kronecker(3))
    states = states_of(method, two_sided, np.zeros((12, 9)), 8)
    inverse = first_matrix(states[-1])
    for old, new in zip(states[-4:], states[-3:], strict=False):
        s, y = np.ravel(new.x - old.x), np.ravel(new.grad - old.grad)
        v = np.eye(s.size) - np.outer(y, s) / (s @ y)
        inverse = v.T @ inverse @ v + np.outer(s, s) / (s @ y)
    assert_close(states[-1].direction.ravel(), -inverse @ states[-1].grad.ravel())


@pytest.mark.long
def test_the_factors_learn_a_hessian_that_is_a_kronecker_product():
    last = states_of(METHOD, two_sided, np.zeros((12, 9)), 30)[-1]
    spectrum = np.linalg.eigvals(first_matrix(last) @ np.kron(LEFT, RIGHT)).real
    assert 0 < spectrum.max() / spectrum.min() < 10
    diagonal = dataclasses.replace(METHOD, preconditioner=LimitedMemory(10, diagonal=True))
    ours, theirs = (
        jaxcg.minimize(two_sided, np.zeros((12, 9)), method=method, gtol=1e-6)
        for method in (METHOD, diagonal)
    )
    assert_close(ours.x, TARGET, 1e-5)
    assert 5 * ours.gradient_evaluations < theirs.gradient_evaluations


SHAPES = {
    "scalar": (),
    "vector": (5,),
    "column": (5, 1),
    "empty": (0, 3),
    "long": (600,),
    "matrix": (8, 9),
    "stacked layers": (3, 8, 9),
    "flax kernel": (3, 3, 2, 4),
    "equinox kernel": (4, 2, 3, 3),
    "wide kernel": (3, 3, 20, 21),
}


@pytest.mark.long
def test_any_pytree():
    rng = np.random.default_rng(0)
    target = {name: rng.normal(size=shape) for name, shape in SHAPES.items()}
    target["complex"] = rng.normal(size=(4, 3)) + 1j * rng.normal(size=(4, 3))
    mixing = rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4))

    def fun(x):
        errors = jax.tree.map(jnp.subtract, x, target)
        errors["complex"] = mixing @ errors["complex"]
        sums = [jnp.sum((e * e.conj()).real) for e in jax.tree.leaves(errors)]
        return jnp.stack(sums) @ np.geomspace(1, 1e4, len(sums))

    x0 = jax.tree.map(np.zeros_like, target)
    result = jaxcg.minimize(fun, x0, method=METHOD, gtol=1e-7, max_iterations=300)
    assert result.success
    assert_close(result.x, target, 1e-5)
    roots = jax.eval_shape(jaxcg.conjugate_gradient(METHOD).init, x0).bearing.pairs.inner.roots
    shapes = {tuple(factor.root.shape for factor in one.factors) for one in roots}
    assert shapes >= {
        ((4, 8, 8), (4, 9, 9)),  # the matrix shares a block with the three stacked layers
        ((2, 1), (2, 5, 5)),
        ((1, 1), (1, 600)),
        ((1, 4, 4), (1, 18, 18)),
        ((1, 9, 9), (1, 20, 20), (1, 21, 21)),
    }


def test_many_leaves_are_stacked_by_one_gather_as_they_would_be_one_by_one():
    rng = np.random.default_rng(0)
    shapes = [*SHAPES.values(), *SHAPES.values(), (130, 130)]
    x = [jnp.array(rng.normal(size=shape)) for shape in shapes]
    packing = packing_for(x)
    at_once = stacking_for(x, packing)
    assert type(at_once) is Permutation
    v = packing.pack(x)
    stacks = at_once.stack(v)
    assert_close(stacks, Stacking(at_once.blocks, packing).stack(v), 0)
    assert_close(at_once.unstack(stacks, v), v, 0)


@pytest.mark.parametrize(
    "search",
    quick_then_slow(
        [
            linesearch.TwoStage(),
            linesearch.Armijo(),
            linesearch.WeakWolfe(),
            linesearch.GeneralizedWolfe(),
            linesearch.StrongWolfe(trials=2),
        ],
        2,
    ),
)
def test_other_searches(search):
    method = dataclasses.replace(METHOD, line_search=search)
    result = jaxcg.minimize(two_sided, np.zeros((12, 9)), method=method, gtol=1e-5)
    assert result.success
    assert_close(result.x, TARGET, 1e-4)


@pytest.mark.long
def test_bounds_under_vmap():
    solve = lambda target: jaxcg.minimize(two_sided, 0 * target, (target,), method=METHOD, lower=0)
    targets = np.stack([TARGET, -TARGET, TARGET + 1])
    result = jax.vmap(solve)(targets)
    assert result.success.all()
    root = np.linalg.cholesky(np.kron(LEFT, RIGHT)).T
    for x, target in zip(result.x, targets, strict=True):
        assert_close(x.ravel(), scipy.optimize.nnls(root, root @ target.ravel())[0], 1e-4)


@pytest.mark.long
def test_the_factors_precondition_the_derivative():
    def slope(method):
        fun = lambda x, pull: two_sided(x) - jnp.sum(pull * x)
        options = {"method": method, "gtol": 1e-8, "derivative": jaxcg.Implicit(1e-6, 100)}
        corner = lambda pull: jaxcg.minimize(fun, 0 * TARGET, (pull,), **options).x[0, 0]
        return jax.grad(corner)(0 * TARGET).ravel()

    assert_close(slope(METHOD), np.linalg.inv(np.kron(LEFT, RIGHT))[0], 1e-5)
    assert np.isnan(slope(jaxcg.Method())).all()


@pytest.mark.long
@pytest.mark.parametrize("harm", [np.nan, np.inf, 0.0, 1e200])
@pytest.mark.parametrize("field", ["root", "inverse", "scale"])
def test_it_recovers_from_a_bad_factor(field, harm):
    state = states_of(METHOD, two_sided, np.zeros((12, 9)), 10)[-1]
    spoil = lambda path, leaf: (
        leaf.at[0].set(harm) if jax.tree_util.keystr(path).endswith(field) else leaf
    )
    roots = jax.tree.map_with_path(spoil, state.pairs.inner.roots)
    state = state._replace(
        pairs=state.pairs._replace(inner=state.pairs.inner._replace(roots=roots))
    )
    for _ in range(200):
        state = METHOD.step(two_sided, state)
    assert_close(state.x, TARGET, 1e-6)


@pytest.mark.long
@pytest.mark.usefixtures("lenient")
def test_a_network_succeeds_only_once_it_has_ceased_to_gain_and_its_weights_stay_small():
    points = np.random.default_rng(0).uniform(-1, 1, (150, 3)).astype("float32")
    points[:, 2] = 0  # so that some weights have no curvature at all
    wanted = 30 + np.sin(3 * points[:, 0]) * points[:, 1]
    loss = lambda p: jnp.mean((network(p, points)[:, 0] - wanted) ** 2)
    x0 = jax.tree.map(lambda leaf: leaf.astype("float32"), layers([3, 24, 24, 1]))
    judged = jaxcg.minimize(loss, x0)
    endless = jaxcg.minimize(loss, x0, gtol=0, max_iterations=1500)
    assert "Kronecker(10)" in str(judged)
    assert judged.success
    assert judged.value < min(1e-6, endless.value + 1e-10 * loss(x0))
    assert max(abs(leaf).max() for leaf in jax.tree.leaves(endless.x)) < 300


@pytest.mark.long
@pytest.mark.usefixtures("lenient")
def test_the_gain_of_a_normalisation_does_not_run_away_from_weight_decay():
    """SciPy's L-BFGS is the peer. Without a hold on it, the gain reaches a thousand."""
    task = architectures.normalised_classifier()
    ours = jaxcg.minimize(task.loss, task.params, gtol=0, max_iterations=300)
    vector, unravel = jax.flatten_util.ravel_pytree(task.params)
    both = jax.jit(jax.value_and_grad(lambda x: task.loss(unravel(x.astype(vector.dtype)))))
    options = {"maxiter": 300, "ftol": 0, "gtol": 0}
    theirs = scipy.optimize.minimize(both, vector, jac=True, method="L-BFGS-B", options=options)
    assert ours.value < theirs.fun
    assert task.held_out(ours.x) < 2 * task.held_out(unravel(theirs.x.astype(vector.dtype)))
    assert abs(ours.x["params"]["layers_1"]["scale"]).max() < 100


@pytest.mark.long
@pytest.mark.parametrize("size", [1e-2, 1, 1e2])
def test_a_vector_is_not_held_back_by_its_units(size):
    matrix, target = random_system(2, n=40, condition=1000)

    def fun(x):
        error = x["vector"] / size - target
        return two_sided(x["matrix"]) / 300 + error @ matrix @ error / 300

    x0 = {"matrix": np.zeros((12, 9)), "vector": np.zeros(40)}
    result = jaxcg.minimize(fun, x0, method=METHOD, gtol=0, max_iterations=150)
    assert_close(result.x["vector"] / size, target, 1e-4)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_form_of_a_product_for_a_gpu_is_that_of_numpy(dtype, monkeypatch):
    as_a_gpu = lambda *operands, cuda, **_: cuda(*operands)
    monkeypatch.setattr(_contraction.lax, "platform_dependent", as_a_gpu)
    rng = np.random.default_rng(0)
    draw = lambda *shape: rng.normal(size=(*shape, np.dtype(dtype).itemsize // 8)).view(dtype)[
        ..., 0
    ]
    stack, matrices = draw(2, 3, 4, 5), draw(2, 4, 4)
    for given in [
        (matrices, (0, 4, 2), stack, (0, 1, 2, 3), (0, 1, 4, 3)),
        (stack, (0, 1, 2, 3), stack.conj(), (0, 4, 2, 3), (0, 1, 4)),
    ]:
        assert_close(_contraction.contract.__wrapped__(*given), np.einsum(*given), 1e-12)


def name_for(fun, x0, **options):
    return jax.eval_shape(lambda: jaxcg.minimize(fun, x0, gtol=0, **options))._metric.text


@pytest.mark.usefixtures("lenient")
def test_the_default_takes_it_for_weights_alone():
    rows = np.ones((500, 4))
    loss = lambda p: jnp.sum(network(p, rows) ** 2)
    weights = layers([4, 40, 40, 1])
    image = lambda x: jnp.sum(jnp.sqrt(1 + jnp.diff(x) ** 2)) + jnp.sum((x - 1) ** 2)
    assert name_for(loss, weights) == "Kronecker(10)"
    assert name_for(loss, layers([4, 10, 10, 1])) == "Dense()"
    assert name_for(image, np.ones((100, 100))).startswith("LimitedMemory")
    assert name_for(*jobs.flat(loss, weights)).startswith("LimitedMemory")
    assert name_for(loss, weights, method=methods.automatic()).startswith("LimitedMemory")
    tight = dataclasses.replace(METHOD, preconditioner=Automatic(max_bytes=1e4, kronecker=True))
    assert name_for(loss, weights, method=tight).startswith("none")


@pytest.mark.parametrize("widths", [[2, 128, 128, 128, 128, 1], [784, 64, 10], [200, 220, 20]])
def test_fifty_thousand_parameters_take_at_most_forty_vectors(widths):
    params = layers(widths)
    numbers = lambda tree: sum(leaf.size for leaf in jax.tree.leaves(tree))
    state = jax.eval_shape(jaxcg.optimizer().init, params)
    assert 24 < numbers(state) / numbers(params) <= 40


def test_bad_settings():
    with pytest.raises(ValueError, match="positive Python integer"):
        Kronecker(0)
    with pytest.raises(ValueError, match="True or False"):
        methods.automatic(kronecker="yes")
