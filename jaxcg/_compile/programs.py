"""`jax.jit` for calls that take the user's functions. A program is known by what it computes.

The user's code is traced on every call, in each way that the program calls it. The fingerprints of
those traces find the program, and their constants are its arguments. So the cache holds no data,
and a change in whatever the code reads is either a new argument or a new program.

If that fails in any way, the call is traced and compiled as under the user's own `jit`. So its
errors always come from there.
"""

import collections
import contextlib
import contextvars
import itertools
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from jaxcg._base.part import Part
from jaxcg._compile import context, user_code
from jaxcg._compile.arguments import Arguments, private_copy
from jaxcg._compile.fingerprint import Key, UnknownError
from jaxcg._compile.jaxprs import in_kernels
from jaxcg._compile.user_code import Computation, NewSignatureError, Signature

Out = TypeVar("Out")
Use = Callable[[Any, list[Any]], Out]  # of a jitted function and its arguments

CAPACITY = 32  # programs; each holds hundreds of the memory maps that Linux allows a process


class _Recent:
    """The entries that were used last."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._entries: collections.OrderedDict[Key, Any] = collections.OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Key) -> Any:
        with self._lock:
            found = self._entries.pop(key, None)
            if found is not None:
                self._entries[key] = found
            return found

    def put(self, key: Key, value: Any) -> None:
        with self._lock:
            self._entries[key] = value
            if len(self._entries) > self._capacity:
                self._entries.popitem(last=False)

    def drop(self, key: "weakref.ref[Key]") -> None:
        with self._lock:
            self._entries.pop(key(), None)  # type: ignore[arg-type]


_signatures = _Recent(8 * CAPACITY)  # the ways in which the last program for these arguments called
_programs = _Recent(CAPACITY)
_current: contextvars.ContextVar["_Call"] = contextvars.ContextVar("current")


@contextlib.contextmanager
def _unknown_if_it_fails() -> Iterator[None]:
    try:
        yield
    except NewSignatureError:
        raise
    except Exception as error:
        raise UnknownError from error


class _Call:
    def __init__(self, function: Callable[..., Any], arguments: Arguments) -> None:
        self.function = function
        self.arguments = arguments
        self.key = Key(function, arguments.key())
        self.computations: dict[Signature, tuple[Computation, ...]] = {}

    @_unknown_if_it_fails()
    def add(self, signature: Signature) -> None:
        code = self.arguments.code[signature.code]
        self.computations[signature] = user_code.computations(code, signature)

    def _each(self) -> list[Computation]:
        return [one for some in self.computations.values() for one in some]

    def program_key(self) -> Key:
        found = ((one.structure, one.fingerprint.key) for one in self._each())
        return Key(self.key, *self.computations, *found)

    def holds_objects(self) -> bool:
        """Whether a program would keep callbacks or arrays of the user's alive."""
        return any(c.fingerprint.has_callbacks or c.fingerprint.holds_data for c in self._each())

    def use(self, use: Use[Out], program: Any) -> Out:
        constants = [constant for one in self._each() for constant in one.fingerprint.constants]
        token = _current.set(self)
        try:
            return use(program, list(map(private_copy, (*self.arguments.arrays, *constants))))
        finally:
            _current.reset(token)

    def run(self, *arrays: Any) -> Any:
        given = iter(arrays)
        take = lambda count: list(itertools.islice(given, count))
        own = take(len(self.arguments.arrays))
        lifted = {
            signature: [(one, take(len(one.fingerprint.constants))) for one in some]
            for signature, some in self.computations.items()
        }
        members = enumerate(self.arguments.members)
        code = [user_code.stand_in(place, one, lifted) for place, one in members]
        try:
            return self.function(*self.arguments.with_traced(own, code))
        finally:
            lifted.clear()  # the program may keep a stand-in, but none of the user's data with it


def _new_program() -> Any:
    def jaxcg(*arrays: Any) -> Any:
        with _unknown_if_it_fails():
            return in_kernels(_current.get().run, *arrays)

    return jax.jit(jaxcg)


def _known_program(call: _Call) -> Any:
    """The program for this call, if the last one for such arguments suits it."""
    try:
        for signature in _signatures.get(call.key) or ():
            call.add(signature)
    except UnknownError:  # these signatures may not suit this code
        call.computations.clear()
    return _programs.get(call.program_key())


def _cached(use: Use[Out], call: _Call) -> Out:
    if (program := _known_program(call)) is not None:
        with contextlib.suppress(NewSignatureError):
            return call.use(use, program)

    # Trace the program, and begin again whenever it calls the user's code in a new way.
    traced, call.computations = call.computations, {}
    while True:
        program = _programs.get(key := call.program_key()) or _new_program()
        try:
            result = call.use(use, program)
            break
        except NewSignatureError as error:
            (signature,) = error.args
        if signature in traced:
            call.computations[signature] = traced[signature]
        else:
            call.add(signature)
    _signatures.put(call.key, tuple(call.computations))
    _programs.put(key, program)
    for code in call.arguments.code if call.holds_objects() else ():
        with contextlib.suppress(TypeError):  # it allows no weak reference
            weakref.finalize(
                user_code.owner_of(code), _programs.drop, weakref.ref(key)
            ).atexit = False
    return result


def _uncached(use: Use[Out], function: Callable[..., Any], arguments: Arguments) -> Out:
    def jaxcg(*arrays: Any) -> Any:
        return in_kernels(lambda: function(*arguments.with_traced(list(arrays), arguments.code)))

    return use(jax.jit(jaxcg), list(map(private_copy, arguments.arrays)))


def _has_traced_numbers(code: Any) -> bool:
    """Whether a user's subclass of a part has conditions that only the program can check."""
    leaves = jax.tree.leaves(code) if isinstance(code, Part) else []
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def with_program(use: Use[Out], function: Callable[..., Any], *given: Any, cache: bool) -> Out:
    """`use(program, arrays)`, where `program(*arrays)` is `function(*given)`.

    Under the caller's `jit` nothing is cached, since that compiles the whole.
    """
    arguments = Arguments(given)
    cache &= not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    cache &= not (context.is_staged() or any(map(_has_traced_numbers, arguments.code)))
    with jax.transfer_guard_host_to_device("allow"):  # tolerances and limits are on the host
        if cache:
            with contextlib.suppress(UnknownError):
                return _cached(use, _Call(function, arguments))
        return _uncached(use, function, arguments)


def call_compiled(function: Callable[..., Out], *given: Any, cache: bool = True) -> Out:
    """`function(*given)`, compiled once for each computation."""
    return with_program(lambda program, arrays: program(*arrays), function, *given, cache=cache)
