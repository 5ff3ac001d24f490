"""What the papers prove, on random members and objectives. Each has a case that breaks it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Method, Status, beta, linesearch, methods, restart
from jaxcg.restart import Reason
from tests.common import assert_close, quadratic, random_system, wavy

CASES, N = 48, 8
RNG = np.random.default_rng(0)
MEMBERS = np.column_stack([RNG.random(CASES), RNG.dirichlet(np.ones(3), CASES)[:, :2]])
STARTS = 3 * RNG.normal(size=(CASES, N))
SYSTEMS = tuple(map(np.stack, zip(*(random_system(seed, N) for seed in range(CASES)), strict=True)))


def runs(make, fun=wavy, steps=40, gtol=1e-4):
    def solve(member, x0, system):
        return jaxcg.minimize(
            fun, x0, system, method=make(*member), gtol=gtol, max_iterations=steps, history=True
        )

    return jax.vmap(solve)(MEMBERS, STARTS, SYSTEMS)


def rows(make):
    """All the rows of all the histories, on which the searches met their conditions."""
    history = runs(make).history
    used = np.asarray(history.gradient_evaluations > 0)
    assert np.all(history.accepted[used])
    return jax.tree.map(lambda column: np.asarray(column)[used], history)


def descends_within(history, bound):
    uphill = (history.restart_reason == Reason.UPHILL).any()
    return (
        not uphill and (history.descent_ratio > 0).all() and (history.descent_ratio < bound).all()
    )


def sloppy(kind, c2):
    """A search that takes the first step that its conditions allow, and so tests their edges."""
    return kind(1e-4, c2, approximate=False, initial_step=lambda line: 1.5 * line.guess)


def with_sloppy_search(method):
    search = method.line_search
    return Method(method.beta, sloppy(type(search), search.c2), method.restart)


@pytest.mark.long
@pytest.mark.parametrize(
    ("search", "exact"), [(linesearch.StrongWolfe(1e-10, 1e-9), True), (linesearch.Armijo(), False)]
)
def test_every_member_is_linear_cg_with_exact_steps(search, exact):
    result = runs(
        lambda *m: Method(beta.ThreeParameter(*m), search, restart.Never()), quadratic, N, 1e-6
    )
    expected = []
    for x, matrix, b in zip(STARTS, *SYSTEMS, strict=True):
        d = r = b - matrix @ x
        for _ in range(N):
            step = r @ r / (d @ matrix @ d)
            x, r, r0 = x + step * d, r - step * matrix @ d, r
            d = r + r @ r / (r0 @ r0) * d
            expected.append(quadratic(x, matrix, b))
    assert np.allclose(result.history.value[:, 1:].ravel(), np.array(expected), atol=1e-7) == exact
    assert result.success.all() == exact


@pytest.mark.long
def test_family_theorem_3_1():
    holds = functools.partial(descends_within, bound=1 / (1 - 1.2 * 0.4))
    assert holds(rows(lambda *m: with_sloppy_search(methods.family(*m, sigma=0.4, xi=0.2))))
    loose = lambda *m: Method(
        beta.ThreeParameter(*m), sloppy(linesearch.StrongWolfe, 0.99), restart.Powell(5)
    )
    assert not holds(rows(loose))


def test_family_theorem_4_3_can_be_read_from_the_history():
    def growth_is_bounded(make):
        h = runs(make).history
        k = np.arange(2.0, h.gg.shape[1] + 1)[None]
        return (
            abs(h.beta[:, 1:]) * h.gg[:, :-1]
            <= h.gg[:, 1:] * np.sqrt(1 + 1 / (k - 1)) * (1 + 1e-12)
        ).all()

    assert growth_is_bounded(
        lambda *m: with_sloppy_search(methods.family_growth_bounded(*m, sigma=0.4))
    )
    assert not growth_is_bounded(lambda *m: with_sloppy_search(methods.family(*m, sigma=0.4)))


@pytest.mark.long
def test_family_theorem_4_6():
    history = rows(
        lambda _, mu, omega: with_sloppy_search(methods.family_asymmetric(mu, omega, sigma=0.4))
    )
    assert (history.beta >= 0).all()
    assert descends_within(history, np.inf)
    unrestarted = lambda _, mu, omega: Method(
        methods.family_asymmetric(mu, omega).beta,
        sloppy(linesearch.StrongWolfe, 0.4),
        restart.Never(),
    )
    assert (rows(unrestarted).beta < 0).any()


@pytest.mark.long
def test_family_theorem_4_7():
    def holds(method):
        result = runs(lambda *_: method)
        h = jax.tree.map(np.asarray, result.history)
        dy = h.gd[:, 1:] + (h.descent_ratio * h.gg)[:, :-1]
        below_dai_yuan = (h.beta[:, 1:] * dy <= h.gg[:, 1:] * (1 + 1e-12)).all()
        return (
            below_dai_yuan and (h.beta >= 0).all() and not (h.restart_reason == Reason.UPHILL).any()
        )

    method = with_sloppy_search(methods.family_minimal(sigma=0.9))
    assert holds(method)
    assert not holds(Method(beta.PolakRibierePlus(), method.line_search, restart.Never()))


def test_convergence_theorem_3_1():
    def make(lam, mu, omega):
        return with_sloppy_search(
            methods.fletcher_reeves_type(
                beta.ThreeParameter(lam, mu, omega), sigma=0.3, sigma_bar=0.45
            )
        )

    assert descends_within(rows(make), 1 / (1 - 0.45))
    too_loose = lambda *m: Method(
        make(*m).beta, sloppy(linesearch.StrongWolfe, 0.9), restart.Never()
    )
    assert not descends_within(rows(too_loose), 1 / (1 - 0.45))


def directions(rule, gradients, first=None):
    """The directions and the betas that the package forms when it is fed these gradients."""
    transform = jaxcg.scale_by_conjugate_gradient(Method(rule, restart=restart.Never()))
    state, found = transform.init(jnp.zeros(2)), []
    for grad in gradients:
        update, state = transform.update(jnp.array(grad), state)
        if first is not None and not found:
            state = state._replace(bearing=state.bearing._replace(direction=jnp.array(first)))
        found.append(
            (state.bearing.direction if first is not None else -update, state.bearing.course.beta)
        )
    return map(np.array, zip(*found, strict=True))


def test_convergence_theorem_4_1():
    """The paper prints θ_0 = -π/2, which would make the first direction +g."""
    k = np.arange(1, 13)
    theta = np.concatenate([[np.pi / 2], np.pi / 6 * (1 - (-0.5) ** (k - 1))])
    gradients = (-1.0) ** k[:, None] * np.column_stack([np.sin(theta[:-1]), -np.cos(theta[:-1])])
    expected = (
        np.column_stack([np.cos(theta[1:]), np.sin(theta[1:])]) / np.sin(np.pi / 2.0**k)[:, None]
    )
    found, betas = directions(beta.PolakRibiere(), gradients)
    assert_close(found, expected, 1e-9)
    assert_close(betas[1:], 2 * np.cos(np.pi / 2.0 ** (k[:-1] + 1)) ** 2, 1e-9)
    assert not np.allclose(next(directions(beta.FletcherReeves(), gradients)), expected)


def test_convergence_theorem_4_2():
    """Where (4.20) prints a factor 1 - φ, in c_1 and c_4, conjugacy needs 1 + φ."""

    def follow(rule, phi):
        b = [-2, (6 - 2 * phi - 2 * phi**2) / (2 + 5 * phi), -phi, -2]
        c = [
            3 * phi * (1 + phi) * (5 - phi),
            -3 * (1 + phi) * (2 + phi**2),
            (1 + phi) * (2 - phi) * (2 + 5 * phi),
            2 * (5 - phi) * (1 + phi) ** 2,
        ]
        steps = np.array([((-1) ** half, b[i] * phi**half) for half in range(4) for i in range(4)])
        # Each gradient is orthogonal to the step before it, which settles a misprint in (4.18).
        gradients = np.array(
            [c[(i + 1) % 4] * np.array([-t / s, 1]) for i, (s, t) in enumerate(steps[:-1])]
        )
        first = steps[1] * -(gradients[0] @ gradients[0]) / (gradients[0] @ steps[1])
        found, betas = directions(rule, gradients, first)
        return np.allclose(found / abs(found[:, :1]), steps[1:], rtol=1e-6, atol=0), betas

    assert follow(beta.PolakRibiere(), 0.5)[0]
    assert follow(beta.Clipped(beta.PolakRibiere(), -0.1), 0.05)[0]
    assert not follow(beta.PolakRibierePlus(), 0.05)[0]
    # The paper gives the last limit as 9/4, but its own (4.20) makes it 10 (10 - 4) / 16.
    limits = [-3e-3 / 2, 4 / 25e-6, 10 / 9, 15 / 4]
    np.testing.assert_allclose(follow(beta.PolakRibiere(), 1e-3)[1][7:11], limits, rtol=0.02)


@pytest.mark.long
@pytest.mark.parametrize("name", methods.__all__)
def test_each_papers_method_converges(name):
    result = jaxcg.minimize(
        wavy, STARTS[0], random_system(0), method=getattr(methods, name)(), gtol=1e-5
    )
    assert result.success
    assert abs(jax.grad(wavy)(result.x, *random_system(0))).max() <= 1e-5


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: methods.family(sigma=0.45), r"3\.1 needs \(1 \+ xi\) \* sigma <= 1/2"),
        (lambda: methods.family_growth_bounded(xi=5), "sigma <= 1/2"),
        (lambda: methods.family_asymmetric(sigma=0.25, xi=1), "sigma < 1/2"),
        (lambda: methods.family_asymmetric(c=0), "c > 0"),
        (lambda: methods.family_minimal(delta=0.1), "delta < sigma"),
        (lambda: methods.conjugate_descent(sigma=1), "sigma < 1"),
        (lambda: methods.fletcher_reeves_type(sigma_bar=0.6), "sigma_bar <= 1/2"),
        (lambda: methods.polak_ribiere_plus(c=0), "0 < c"),
        (lambda: methods.grippo_lucidi(delta1=1), "delta1 < 1"),
        (lambda: methods.fletcher_reeves_armijo(gamma=0), "gamma > 0"),
        (lambda: methods.sellami_ndcg_strong(0.1), r"\(4\.14\)"),
        (lambda: methods.sellami_ndcg_weak(0), "lam > 0"),
    ],
)
def test_a_broken_hypothesis_is_refused_by_name(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_a_traced_broken_hypothesis_is_a_status():
    solve = lambda sigma: jaxcg.minimize(
        wavy, STARTS[0], random_system(0), method=methods.family(sigma=sigma), gtol=1e-4
    )
    assert jax.vmap(solve)(jnp.array([0.1, 0.45])).status.tolist() == [
        Status.CONVERGED,
        Status.INVALID_PARAMETERS,
    ]
