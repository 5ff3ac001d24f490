"""Where each stage of an examination nudges `x` to."""

import jax
import jax.numpy as jnp

from jaxcg._base import tree
from jaxcg._base.tree import Tree
from jaxcg._core.verdict import units
from jaxcg._core.verdict.state import Examination, Stage, Subject, is_at


def _lengths(now: Examination) -> Tree:
    return tree.scale(now.factor, units.lengths(now.units))


def _wide_x(subject: Subject, now: Examination) -> Tree:
    return tree.widened(subject.state.x, now.factor.dtype)


def _placed(subject: Subject, point: Tree) -> Tree:
    return subject.box.clip(jax.tree.map(tree.narrow, point, subject.state.x))


def by_units(subject: Subject, now: Examination) -> Tree:
    """Every variable by its own length, up or down."""
    x = _wide_x(subject, now)
    signs = jax.tree.map(lambda sign, like: sign.astype(like.dtype), now.signs, x)
    offset = subject.box.inwards(tree.multiply(_lengths(now), signs), subject.state.x)
    return _placed(subject, tree.add(x, offset))


def by_newton(subject: Subject, now: Examination) -> Tree:
    """Along the next direction of linear CG."""
    assert now.newton is not None
    offset = tree.multiply(_lengths(now), now.newton.direction)
    return _placed(subject, tree.add(_wide_x(subject, now), offset))


def before_newton(subject: Subject, now: Examination) -> Tree:
    """By the units, unless the stage draws its marked variables towards zero."""
    x = _wide_x(subject, now)
    pick = lambda mark, shrunk, same: jnp.where(mark != 0, shrunk, same)
    shrunk = _placed(subject, jax.tree.map(pick, now.marks, tree.scale(now.factor, x), x))
    shrinks = is_at(now, Stage.ORIGIN) | is_at(now, Stage.PLATEAU)
    return tree.where(shrinks, shrunk, by_units(subject, now))


def at_any_stage(subject: Subject, now: Examination) -> Tree:
    point = tree.where(is_at(now, Stage.START), subject.state.x, before_newton(subject, now))
    return tree.where(is_at(now, Stage.NEWTON), by_newton(subject, now), point)
