"""From a class of options to a public function that takes each one as a keyword."""

import inspect
import re
import textwrap
from collections.abc import Callable
from types import NoneType, UnionType
from typing import Any, ParamSpec, TypeVar, Union, cast, get_args, get_origin

from hil_receiver.runs.options.base import Declared, Options, declared
from hil_receiver.support.errors import unknown_name

Keywords = ParamSpec("Keywords")
AnyOptions = TypeVar("AnyOptions", bound=Options)
Result = TypeVar("Result")


def takes(
    options: Callable[Keywords, AnyOptions],
) -> Callable[[Callable[[AnyOptions], Result]], Callable[Keywords, Result]]:
    """Turn a function of `options` into one of its fields, for callers, mypy and help() alike."""
    known = declared(cast(type, options))

    def decorate(function: Callable[[AnyOptions], Result]) -> Callable[Keywords, Result]:
        def call(*args: Keywords.args, **keywords: Keywords.kwargs) -> Result:
            for name in keywords:
                if name not in known:
                    raise unknown_name("keyword", name, known)
            signature.bind(*args, **keywords)  # its TypeError does not name the class of options
            return function(options(*args, **keywords))

        # Not functools.wraps: pdoc would follow it back, and show `options` alone.
        for attribute in ("__module__", "__name__", "__qualname__"):
            setattr(call, attribute, getattr(function, attribute))
        # The types stand beside each keyword's help, which keeps the signature readable.
        parameters, result = inspect.signature(options).parameters, inspect.signature(function)
        signature = result.replace(
            parameters=[parameters[name].replace(annotation=result.empty) for name in known]
        )
        cast(Any, call).__signature__ = signature
        types = {name: each.type for name, each in known.items()}
        call.__annotations__ = types | {"return": signature.return_annotation}
        call.__doc__ = "\n".join(
            [inspect.getdoc(function) or "", "", "Args:", *map(_entry, known.values())]
        )
        return call

    return decorate


def _entry(each: Declared) -> str:
    text = f"{each.name} ({_type_name(each.type)}): {each.help} {each.option.python}"
    return textwrap.fill(
        text, 92, initial_indent=" " * 4, subsequent_indent=" " * 8, break_on_hyphens=False
    )


def _type_name(annotation: Any) -> str:
    """Return the type without its modules, and without the None that every keyword takes."""
    if get_origin(annotation) in (Union, UnionType):
        parts = [part for part in get_args(annotation) if part is not NoneType]
        return " | ".join(map(_type_name, parts))
    return re.sub(r"(\w+\.)+(?=\w)|(?<=PathLike)\[str\]", "", inspect.formatannotation(annotation))
