"""How an option is declared. Its keyword, flag, check and help all follow from that."""

import inspect
import logging
import os
from collections.abc import Iterable, Iterator
from dataclasses import MISSING, dataclass, fields, replace
from typing import Any, NamedTuple, get_args

from hil_receiver.support.kinds import Kind

_log = logging.getLogger(__name__)
PathLike = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Option:
    """Declares a field of `Options`, as in `name: Annotated[type, Option(kind, help)] = default`.

    help    whole sentences. A default other than None, False or () is added to them.
    python  what the keyword takes beyond what the flag does
    flag    where the flag is not the name with hyphens; False where there is no flag
    """

    kind: Kind
    help: str
    python: str = ""
    flag: str | bool = True


class Declared(NamedTuple):
    """A field of `Options`, with all that is known of it. `title` heads its group in --help."""

    name: str
    type: Any
    default: Any
    positional: bool
    option: Option
    title: str | None

    @property
    def required(self) -> bool:
        return self.default is MISSING

    @property
    def label(self) -> str:
        """Its flag, or whatever else messages call it."""
        if isinstance(self.option.flag, str):
            return self.option.flag
        if self.positional or not self.option.flag:
            return f"the {self.name}" if self.positional else self.name
        return "--" + self.name.replace("_", "-")

    @property
    def help(self) -> str:
        if self.required or self.default is False or self.default in (None, ()):
            return self.option.help
        shown = f"{self.default:g}" if isinstance(self.default, float) else self.default
        return f"{self.option.help} Default: {shown}."


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """Base of the groups. What a command takes inherits from each group that it needs.

    A value of None means the default. A group's TITLE heads its flags in --help.
    """

    def __post_init__(self) -> None:
        for each in declared(type(self)).values():
            value = getattr(self, each.name)
            if value is None and not each.required:
                value = each.default
            else:
                value = each.option.kind.check(each.label, value)
            object.__setattr__(self, each.name, value)

    def flag(self, name: str) -> str:
        return declared(type(self))[name].label

    def given(self, names: Iterable[str]) -> list[str]:
        """Return those of `names` that are not at their defaults."""
        known = declared(type(self))
        return [name for name in names if _differs(getattr(self, name), known[name].default)]

    def warn_unused(self, names: Iterable[str], reason: str) -> None:
        """Warn of those of `names` that were given. `reason` follows "has no effect"."""
        if flags := [self.flag(name) for name in self.given(names)]:
            verb = "has" if len(flags) == 1 else "have"
            _log.warning("%s %s no effect %s.", " and ".join(flags), verb, reason)


def declared(options: type[Options]) -> dict[str, Declared]:
    """Return a class's options by name: its own first, then those of its bases, in their order."""
    by_name = {field.name: field for field in fields(options)}
    homes: dict[str, type] = {}
    for group, name in _declarations(options):
        homes.pop(name, None)  # one that is declared again stays in its first group
        homes[name] = group
    found = {}
    for name, group in homes.items():
        field = by_name[name]
        annotation, *notes = get_args(field.type) or [None]
        if not notes or not isinstance(notes[0], Option):
            raise TypeError(f"declare {group.__name__}.{name} as Annotated[type, Option(...)]")
        title = vars(group).get("TITLE")
        found[name] = Declared(name, annotation, field.default, not field.kw_only, notes[0], title)
    return found


def like(group: type[Options], name: str, help: str | None = None) -> Option:
    """Return another group's option, for a command that takes it alone or explains it otherwise."""
    option = declared(group)[name].option
    return option if help is None else replace(option, help=help)


def names_in(*groups: type[Options]) -> list[str]:
    return list(dict.fromkeys(name for group in groups for name in declared(group)))


def _declarations(options: type[Options]) -> Iterator[tuple[type, str]]:
    names = {field.name for field in fields(options)}
    for group in options.__mro__:
        own = inspect.get_annotations(group)
        yield from ((group, name) for name in own if name in names)


def _differs(value: Any, default: Any) -> bool:
    return value is not None if default is None else value != default
