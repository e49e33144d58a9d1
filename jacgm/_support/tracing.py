"""Lift the data out of users' closures, and keep compiled programs only while they can be reused.

A closure hides arrays from `jit`, which would bake them in as constants, and hides tracers from
the derivative rules. So each user function is traced once to a jaxpr, and whatever it captured
becomes an ordinary argument. JAX's own caches would keep a program for every closure ever seen;
here a program goes when its function does.
"""

import contextlib
import functools
import inspect
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax

from jacgm._support.arrays import PyTree, is_numeric, is_traced
from jacgm._support.function import is_opaque
from jacgm._support.module import Module, modules

# A backstop for functions that never die. Few programs alternate between more than this many.
_MAX_PROGRAMS = 64


class _Program:
    """A jaxpr without its data. It compares by identity."""

    def __init__(self, jaxpr: Any, output: PyTree) -> None:
        self.jaxpr, self.output, self.reusable = jaxpr, output, False


class _Entry(NamedTuple):
    program: _Program
    captured: list[Any]
    variables: list[Any]


_programs: dict[Hashable, _Entry] = {}
_executables: dict[tuple[Callable[..., Any], tuple[_Program, ...]], Callable[..., Any]] = {}


class Staged(Module):
    """`apply(owner, *inputs)` as a pytree that holds all the data, for inputs of one type."""

    _static = ("_program",)
    keeps_dtypes = True

    def __init__(self, apply: Callable[..., Any], owner: PyTree, *inputs: PyTree) -> None:
        leaves, structure = jax.tree.flatten((owner, inputs), is_leaf=is_opaque)
        objects = [leaf.box.value for leaf in leaves if is_opaque(leaf)]
        types = tuple(_identity(v.box) if is_opaque(v) else _type(v) for v in leaves)
        key = (apply, structure, types, jax.dtypes.canonicalize_dtype(float))
        entry = _programs.get(key)
        if entry is None or not _same(entry.variables, list(_variables(objects, set()))):
            _forget(key)
            closed, output = _trace(apply, owner, *inputs)
            # Newer JAX keeps the captured values inside the jaxpr, and this copy drops them.
            program = _Program(closed.jaxpr.replace(constvars=closed.jaxpr.constvars), output)
            entry = _Entry(program, list(closed.consts), list(_variables(objects, set())))
            if not is_traced(entry.captured):
                _remember(key, entry, objects)
        self._program = entry.program
        self._captured = entry.captured
        self._owned = jax.tree.leaves(owner)

    @property
    def output(self) -> PyTree:
        """The shapes and dtypes of the result."""
        return self._program.output

    def __call__(self, *inputs: PyTree) -> PyTree:
        arguments = self._owned + jax.tree.leaves(inputs)
        results = jax.core.eval_jaxpr(self._program.jaxpr, self._captured, *arguments)
        return jax.tree.unflatten(jax.tree.structure(self.output), results)


def compiled(fn: Callable[..., Any], *args: PyTree) -> Any:
    """Call `jax.jit(fn)`, keeping the executable as long as the staged functions in `args`."""
    programs = tuple(m._program for m in modules(args) if isinstance(m, Staged))
    executable = _executables.get((fn, programs))
    if executable is None:
        executable = jax.jit(functools.wraps(fn)(lambda *a: fn(*a)))
        if all(program.reusable for program in programs):
            _executables[fn, programs] = executable
    return executable(*args)


def _trace(apply: Callable[..., Any], *arguments: PyTree) -> tuple[Any, PyTree]:
    # JAX gets leaves only, so that its caches see no user function, and keep none alive.
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*leaves: Any) -> PyTree:
        return apply(*jax.tree.unflatten(structure, leaves))

    return jax.make_jaxpr(flat, return_shape=True)(*leaves)


def _remember(key: Hashable, entry: _Entry, objects: list[Any]) -> None:
    if len(_programs) >= _MAX_PROGRAMS:
        _forget(next(iter(_programs)))
    _programs[key] = entry
    entry.program.reusable = True
    for obj in objects:
        with contextlib.suppress(TypeError):  # then the key holds the object itself
            weakref.finalize(_holder(obj), _forget, key).atexit = False


def _forget(key: Hashable) -> None:
    entry = _programs.pop(key, None)
    if entry is not None:
        entry.program.reusable = False
        for name in list(_executables):
            if entry.program in name[1]:
                _executables.pop(name, None)


def _type(leaf: Any) -> Hashable:
    return leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)


def _holder(obj: Any) -> Any:
    """A bound method is made anew at each look-up; its object is what lasts."""
    return obj.__self__ if inspect.ismethod(obj) else obj


def _identity(box: Any) -> Hashable:
    """A key for a Python object that does not keep it alive, if the object allows that."""
    try:
        weakref.ref(_holder(box.value))
    except TypeError:
        return box
    return id(_holder(box.value)), getattr(box.value, "__func__", None)


def _variables(objects: list[Any], seen: set[int]) -> Iterator[Any]:
    """The numbers and arrays that functions reach by name, so that rebinding one is noticed."""
    for obj in objects:
        if is_numeric(obj):
            yield obj
        elif id(obj) in seen:
            continue
        elif inspect.ismethod(obj):
            yield from _variables([obj.__func__], seen)
            yield from filter(is_numeric, getattr(obj.__self__, "__dict__", {}).values())
        elif inspect.isfunction(obj):
            seen.add(id(obj))
            named = [obj.__globals__.get(name) for name in obj.__code__.co_names]
            for cell in obj.__closure__ or ():
                with contextlib.suppress(ValueError):  # a cell that is still empty
                    named.append(cell.cell_contents)
            # Follow the user's own helpers, but not into libraries.
            own = [v for v in named if is_numeric(v) or _module_of(v) == obj.__module__]
            yield from _variables(own, seen)


def _module_of(obj: Any) -> str | None:
    return obj.__module__ if inspect.isfunction(obj) else None


def _same(old: list[Any], new: list[Any]) -> bool:
    return len(old) == len(new) and all(
        a is b or (isinstance(a, int | float) and type(a) is type(b) and a == b)
        for a, b in zip(old, new, strict=True)
    )
