"""The public names and signatures are kept for good: lines may be added to the list, not changed.

`python -m tests.test_public` prints today's list.
"""

import enum
import inspect
import pathlib

import jaxcg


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
        yield "Result.history" + signature(jaxcg._history.History)


def test_the_public_surface_is_as_listed():
    listed = pathlib.Path(__file__).with_name("public.txt").read_text().splitlines()
    assert list(surface(jaxcg)) == listed


if __name__ == "__main__":
    print(*surface(jaxcg), sep="\n")
