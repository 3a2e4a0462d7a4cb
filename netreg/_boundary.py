"""What happens when a public call is given an argument of the wrong type, or of an absurd size.

Python's own errors for these come from deep inside, and name nothing that the user wrote. So when
a public call fails with one, its arguments are compared with their annotations, and the first that
does not fit is named. A call that works is never refused, with one exception: a flag must not be
text or a collection, which would count as true whatever it said.
"""

import functools
import inspect
import numbers
import os
import types
import typing
from collections import abc
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, Literal, TypeVar

from netreg._errors import InputError, NetregError, TooLargeError, recording, suggestion
from netreg._pointers import ForeignArgument

T = TypeVar("T")
_SYMPTOMS = (TypeError, ValueError, AttributeError, LookupError, ArithmeticError, MemoryError)
_ABSURD = 10**7
_NOT_FLAGS = (str, bytes, list, tuple, dict, set)
_WORDS = {
    bool: "True or False",
    int: "a whole number",
    float: "a number",
    str: "text",
    type(None): "None",
    os.PathLike: "a path",
    abc.Mapping: "a mapping",
    abc.Sequence: "a list",
    abc.Iterable: "a list",
    abc.Callable: "a function",
    abc.Hashable: "an id",
}


class WrongType(InputError, TypeError):
    """An argument is not of a type that its call takes."""


class _ByName(type):
    """Stands for a class whose module is not imported until it is needed."""

    def __instancecheck__(cls, value: object) -> bool:
        return any(kind.__name__ == cls.__name__ for kind in type(value).__mro__)


def _is_numpys(hint: Any) -> bool:
    """Whether this is numpy's `ArrayLike`, or the part of it that stands for arrays."""
    own = typing.get_origin(hint) or hint
    return str(getattr(own, "__module__", "")).startswith("numpy") or own.__name__ == "Buffer"


def _is_array(value: Any) -> bool:
    import numpy as np

    try:
        return bool(np.size(np.asarray(value, float))) and not isinstance(value, str | bytes | None)
    except (TypeError, ValueError, OverflowError):
        return hasattr(value, "__array__")


def _options(hint: Any) -> list[Any]:
    """The members of a union, with one `None` for all those of numpy's `ArrayLike`."""
    is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
    own = list(typing.get_args(hint)) if is_union else [hint]
    if not any(map(_is_numpys, own)):
        return own
    scalars = (bool, int, float, complex, str, bytes)
    return [None, *(part for part in own if not _is_numpys(part) and part not in scalars)]


def _fits(value: Any, hint: Any) -> bool:
    return any(_fits_one(value, option) for option in _options(hint))


def _fits_one(value: Any, hint: Any) -> bool:
    origin, inner = typing.get_origin(hint) or hint, typing.get_args(hint)
    if hint is None:
        return _is_array(value)
    if origin is Literal:
        return any(type(value) is type(own) and value == own for own in inner)
    if origin in (int, float):
        kind = numbers.Integral if origin is int else numbers.Real
        return isinstance(value, kind) and not isinstance(value, bool)
    if origin is bool:
        return type(value).__name__ in ("bool", "bool_")
    if typing.is_typeddict(origin):
        fields = typing.get_type_hints(origin)
        return isinstance(value, abc.Mapping) and all(
            key in fields and _fits(item, fields[key]) for key, item in value.items()
        )
    if getattr(origin, "_is_protocol", False) and origin.__module__.startswith("netreg"):
        return all(hasattr(value, name) for name in dir(origin) if not name.startswith("_"))
    if not isinstance(origin, type) or origin is Any:
        return True
    if origin in (abc.Sequence, abc.Iterable, list):
        is_listed = isinstance(value, abc.Collection) and not isinstance(value, str | abc.Mapping)
        return is_listed and all(_fits(item, inner[0]) for item in value)
    if origin is abc.Mapping and isinstance(value, abc.Mapping):
        return all(_fits(k, inner[0]) and _fits(v, inner[1]) for k, v in value.items())
    return isinstance(value, origin)


def _in_words(hint: Any) -> str:
    words: list[str] = []
    for option in _options(hint):
        origin = typing.get_origin(option) or option
        if origin is Literal:
            words += map(repr, typing.get_args(option))
        elif option is None:
            words.append("an array")
        elif typing.is_typeddict(origin):
            words.append(f"a mapping of the options {list(origin.__annotations__)}")
        else:
            words.append(_WORDS.get(origin) or f"a {origin.__name__}")
            if origin in (abc.Sequence, abc.Iterable, abc.Mapping):
                words[-1] += f" (each entry {_in_words(typing.get_args(option)[-1])})"
    return " or ".join(dict.fromkeys(words))


def _hints(function: Callable[..., Any]) -> dict[str, Any]:
    """Of the parameters, and of the options that ``**options`` stands for."""
    names = function.__globals__ | {"Axes": _ByName("Axes", (), {})}
    hints: dict[str, Any] = {}
    for name, own in inspect.signature(function).parameters.items():
        hint = eval(own.annotation, names) if isinstance(own.annotation, str) else own.annotation
        if own.kind is own.VAR_KEYWORD:
            options = next(iter(typing.get_args(hint)), None)
            hints |= typing.get_type_hints(options) if typing.is_typeddict(options) else {}
        elif hint is not own.empty and own.kind is not own.VAR_POSITIONAL:
            hints[name] = hint
    return hints


def _arguments(function: Callable[..., Any], args: Any, kwargs: Any) -> Iterator[tuple[str, Any]]:
    return iter([*zip(inspect.signature(function).parameters, args), *kwargs.items()])


def _wrong_type(name: str, value: Any, hint: Any) -> WrongType:
    shown = repr(value)
    shown = shown if len(shown) < 50 and "\n" not in shown else f"a {type(value).__name__}"
    return WrongType(f"{name} must be {_in_words(hint)}; got {shown}.")


def _diagnosis(function: Callable[..., Any], args: Any, kwargs: Any) -> NetregError | None:
    """What is wrong with the arguments of a call that has failed, if anything is."""
    signature = inspect.signature(function)
    try:
        signature.bind(*args, **kwargs)
    except TypeError as error:
        unknown = [name for name in kwargs if name not in signature.parameters]
        hint = suggestion(unknown[0], signature.parameters) if unknown else ""
        return ForeignArgument(f"{function.__qualname__}() {error}.{hint}")
    hints = _hints(function)
    for name, value in _arguments(function, args, kwargs):
        if name in hints and not _fits(value, hints[name]):
            return _wrong_type(name, value, hints[name])
    for name, value in _arguments(function, args, kwargs):
        if isinstance(value, numbers.Integral) and abs(int(value)) > _ABSURD:
            return TooLargeError(f"{name}={int(value):,} is too large.")
    return None


def _guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    parameters = inspect.signature(function).parameters
    flags = {
        name: at
        for at, (name, p) in enumerate(parameters.items())
        if p.annotation in (bool, bool | None)
    }

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        for name, at in flags.items():
            if isinstance(value := args[at] if at < len(args) else kwargs.get(name), _NOT_FLAGS):
                raise _wrong_type(name, value, parameters[name].annotation)
        try:
            # A constructor belongs to the call that builds its object.
            with nullcontext() if function.__name__ == "__init__" else recording():
                return function(*args, **kwargs)
        except _SYMPTOMS as error:
            if isinstance(error, NetregError) or not (cause := _diagnosis(function, args, kwargs)):
                raise
            raise cause from error

    return call


def public(item: T) -> T:
    """Mark a public function, or a class whose own methods and constructor are public."""
    if not isinstance(item, type):
        return typing.cast(T, _guarded(typing.cast(Callable[..., Any], item)))
    cls = item
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name not in ("__init__", "__getitem__"):
            continue
        if isinstance(member, classmethod):
            setattr(item, name, classmethod(_guarded(member.__func__)))
        elif inspect.isfunction(member):
            setattr(item, name, _guarded(member))
    return item
