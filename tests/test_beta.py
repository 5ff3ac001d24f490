"""Each rule against its formula written out on vectors."""

import jax
import numpy as np
import pytest

from jaxcg import beta, restart


def sample(seed):
    g, g0, d = np.random.default_rng(seed).normal(size=(3, 4))
    d = -d * np.sign(d @ g0)
    p = beta.Products(g @ g, g0 @ g0, g @ g0, g @ d, g0 @ d, d @ d, 0.5, 0.25, 4.0, 3.0, 4.0, 1.0)
    return jax.tree.map(jax.numpy.asarray, p), g, g0, d


def formulas(g, g0, d):
    y, gg, old = g - g0, g @ g, g0 @ g0
    fr, prp, hs, dy = gg / old, g @ y / old, g @ y / (d @ y), gg / (d @ y)
    between = lambda value, a, b: np.clip(value, min(a, b), max(a, b))
    hz = (y - 2 * d * (y @ y) / (d @ y)) @ g / (d @ y)
    ndcg = (0.3 * gg + 0.7 * g @ y) / old
    return [
        (beta.FletcherReeves(), fr),
        (beta.ThreeParameter(0, 0, 0), fr),
        (beta.PolakRibiere(), prp),
        (beta.ThreeParameter(1, 0, 0), prp),
        (beta.HestenesStiefel(), hs),
        (beta.ThreeParameter(1, 1, 0), hs),
        (beta.DaiYuan(), dy),
        (beta.ThreeParameter(0, 1, 0), dy),
        (beta.ConjugateDescent(), -gg / (d @ g0)),
        (beta.ThreeParameter(0, 0, 1), -gg / (d @ g0)),
        (beta.LiuStorey(), -g @ y / (d @ g0)),
        (beta.ThreeParameter(1, 0, 1), -g @ y / (d @ g0)),
        (beta.ThreeParameter(0.7, 0.5, 0.2), ndcg * old / (0.3 * old + 0.5 * d @ y - 0.2 * d @ g0)),
        (beta.DaiYuanFamily(-0.5), gg / (-0.5 * old + 1.5 * d @ y)),
        (beta.Nazareth(0.3, 0.6), ndcg * old / (0.6 * old + 0.4 * d @ y)),
        (beta.Minimal(), max(0, min(gg, g @ y)) / max(old, d @ y, -d @ g0)),
        (beta.Sellami(0.3), ndcg),
        (beta.SellamiFamily(0.3, 0.4), gg / (0.3 * old + 0.3 * d @ y - 0.4 * d @ g0)),
        (beta.PolakRibierePlus(), max(prp, 0)),
        (beta.HuStorey(), between(prp, 0, fr)),
        (beta.GilbertNocedal(), between(prp, -fr, fr)),
        (beta.DaiYuanHybrid(0.2), between(hs, -dy * 0.8 / 1.2, dy)),
        (beta.Adaptive(bend=2), dy),
        (beta.Adaptive(), max(hs - (y @ y) * (g @ d) / (d @ y) ** 2, 0.4 * (g0 @ d) / (d @ d))),
        (beta.HagerZhang(), max(hz, 0.4 * (g0 @ d) / (d @ d))),
        (
            beta.GrowthBounded(beta.DaiYuan()),
            between(dy, -fr * (4 / 3) ** 0.5, fr * (4 / 3) ** 0.5),
        ),
        (beta.ThreeParameter(beta.FadingLambda(1.2), 0, 0), ndcg),
        # The recipes: the FR-type class, max(PRP, -ε), and the interval around NDCG.
        (
            beta.Clipped(beta.LiuStorey(), -2, 2, beta.FletcherReeves()),
            between(-g @ y / (d @ g0), -2 * fr, 2 * fr),
        ),
        (beta.Clipped(beta.PolakRibiere(), -0.01), max(prp, -0.01)),
        (
            beta.Clipped(beta.DaiYuan(), -1.1 / 0.9, 1 / 0.9, beta.Sellami(0.3)),
            between(dy, -ndcg * 1.1 / 0.9, ndcg / 0.9),
        ),
    ]


def test_rules_equal_their_formulas():
    for seed in range(40):
        p, *vectors = sample(seed)
        for rule, expected in formulas(*vectors):
            np.testing.assert_allclose(rule(p), expected, rtol=1e-10, err_msg=str(rule))


def test_an_infinite_bound_survives_a_reference_of_zero():
    p = sample(0)[0]
    assert (
        beta.Clipped(beta.FletcherReeves(), 0, relative_to=lambda p: 0 * p.gg)(p) == p.gg / p.gg_old
    )


@pytest.mark.parametrize("cross", [-0.3, -0.1, 0.1, 0.3, 1.1])
def test_restart_rules(cross):
    p = sample(0)[0]._replace(gg=1.0, cross=cross)
    assert restart.Powell(0.2)(p) == restart.Adaptive()(p) == (abs(cross) > 0.2)
    assert restart.Asymmetric(0.2)(p) == (cross in (-0.3, 1.1))
    assert not restart.Adaptive()(p._replace(bend=0.0))
    assert restart.Adaptive()(p._replace(bend=0.0, since_restart=80.0))
    assert restart.AnyOf(restart.Never(), restart.Every(4), restart.Powell())(p) == (
        abs(cross) > 0.2
    )
    assert restart.Every(3)(p)
    assert restart.Adaptive()(p._replace(bend=0.5)) == (cross in (-0.3, 1.1))


@pytest.mark.parametrize(
    ("size", "bend", "cycle"), [(4, 1e-5, 80), (10, 1e-5, 100), (300, 1e-5, 600), (300, 0, 6000)]
)
def test_the_adaptive_restart_comes_sooner_where_lines_bend(size, bend, cycle):
    p = sample(0)[0]._replace(size=size, bend=bend)
    assert restart.Adaptive()(p._replace(since_restart=cycle))
    assert not restart.Adaptive()(p._replace(since_restart=cycle - 1))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: beta.ThreeParameter(0.5, 0.7, 0.4), "omega <= 1 - mu"),
        (lambda: beta.ThreeParameter(np.nan, 0, 0), "0 <= lam <= 1"),
        (lambda: beta.SellamiFamily(0.7, 0.4), "mu <= 1 - lam"),
        (lambda: beta.Clipped(beta.DaiYuan(), 1, 0), "low <= high"),
        (lambda: restart.Powell(-1), "xi >= 0"),
        (lambda: restart.Every(0), "n >= 1"),
    ],
)
def test_bad_numbers_are_refused_at_once_even_under_jit(make, words):
    with pytest.raises(ValueError, match=words):
        make()
    with pytest.raises(ValueError, match=words):
        jax.jit(make)()
