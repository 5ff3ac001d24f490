"""Every call that was valid stays valid. `public.txt` lists the public names and signatures.

A listed signature may gain keyword-only arguments that have defaults. They and any new name must
then be listed too, as `python -m tests.test_public` prints them.
"""

import enum
import inspect
import pathlib
import re

import pytest

import jaxcg
from jaxcg._solve.constraints import Multipliers
from jaxcg._solve.history import History


def signature(function):
    bare = [
        p.replace(
            annotation=p.empty,
            default=p.default
            if isinstance(p.default, bool | int | float | str | tuple | None)
            else p.empty
            if p.default is p.empty
            else ...,
        )
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]
    return str(inspect.Signature(bare)).replace("Ellipsis", "...")


def surface(module):
    for name in module.__all__:
        thing, full = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(thing):
            yield from surface(thing)
        elif isinstance(thing, enum.EnumType):
            yield from (f"{full}.{member.name} = {member.value}" for member in thing)
        elif getattr(thing, "_is_protocol", False):
            yield full
        else:
            yield full + signature(thing)
    if module is jaxcg:
        yield from (
            f"jaxcg.Method.{f.__name__}{signature(f)}"
            for f in (jaxcg.Method.init, jaxcg.Method.step)
        )
        yield "jaxcg.Result.summary" + signature(jaxcg.Result.summary)
        yield "Result.multipliers" + signature(Multipliers)
        yield "Result.history" + signature(History)


def name_of(line):
    return re.split(r"[( ]", line)[0]


def parameters(line):
    source = "lambda " + line[line.index("(") + 1 : -1] + ": None"
    return inspect.signature(eval(source, {"inf": float("inf")})).parameters


def still_valid(old, new):
    if "(" not in old:
        return old == new
    before = parameters(old)
    is_optional = lambda p: p.kind == p.KEYWORD_ONLY and p.default is not p.empty
    kept = [p for p in parameters(new).values() if p.name in before or not is_optional(p)]
    return inspect.Signature(kept) == inspect.Signature(before.values())


def test_every_listed_call_is_still_valid_and_every_name_is_listed():
    listed = pathlib.Path(__file__).with_name("public.txt").read_text().splitlines()
    today = {name_of(line): line for line in surface(jaxcg)}
    assert today.keys() == set(map(name_of, listed))
    assert [line for line in listed if not still_valid(line, today[name_of(line)])] == []
    assert sorted(listed) == sorted(today.values())


@pytest.mark.parametrize(
    ("new", "valid"),
    [
        ("f(a, b=1, *, d=3, c=2)", True),
        ("f(a, b=1, *, c=2, d)", False),
        ("f(a, d=0, b=1, *, c=2)", False),
        ("f(a, *, b=1, c=2)", False),
        ("f(a, b=1, *, c=5)", False),
        ("f(a, b=1)", False),
    ],
)
def test_the_rule_allows_only_new_keywords(new, valid):
    assert still_valid("f(a, b=1, *, c=2)", new) == valid


if __name__ == "__main__":
    print(*surface(jaxcg), sep="\n")
