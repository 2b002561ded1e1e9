"""An IIO context as a client sees it: devices, channels and attributes, and their XML."""

import errno
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, SubElement, tostring

# libiio validates the XML, and complains on stderr unless every element is declared.
_ELEMENTS = {
    "context": ("(device|context-attribute)*", "name description"),
    "context-attribute": ("EMPTY", "name value"),
    "device": ("(channel|attribute|debug-attribute)*", "id name"),
    "channel": ("(scan-element?,attribute*)", "id type name"),
    "scan-element": ("EMPTY", "index format"),
    "attribute": ("EMPTY", "name"),
    "debug-attribute": ("EMPTY", "name"),
}


def refuse(code: int = errno.EINVAL) -> OSError:
    """Return the error that reaches the client as a negative errno."""
    return OSError(code, errno.errorcode[code])


def _read_only(_text: str) -> None:
    raise refuse(errno.EACCES)


@dataclass(frozen=True)
class Attribute:
    read: Callable[[], object]
    write: Callable[[str], None] = _read_only


def fixed(value: object) -> Attribute:
    return Attribute(lambda: value)


def stored(value: str, choices: Iterable[str] = ()) -> Attribute:
    """Return an attribute that keeps what is written to it: anything, or one of `choices`."""
    cell, allowed = [value], tuple(choices)

    def write(text: str) -> None:
        if allowed and text not in allowed:
            raise refuse()
        cell[0] = text

    return Attribute(lambda: cell[0], write)


@dataclass(frozen=True)
class Channel:
    """`scan` is the index and the sample format of a channel that streams."""

    id: str
    output: bool
    attrs: dict[str, Attribute]
    name: str | None = None
    scan: tuple[int, str] | None = None


@dataclass(frozen=True)
class Device:
    name: str
    channels: list[Channel]
    attrs: dict[str, Attribute] = field(default_factory=dict)
    debug: dict[str, Attribute] = field(default_factory=dict)

    def attribute(self, words: list[str]) -> Attribute:
        """Find `attr`, `DEBUG attr`, `INPUT channel attr` or `OUTPUT channel attr`."""
        table: Mapping[str, Attribute] = {}
        match words:
            case [_]:
                table = self.attrs
            case ["DEBUG", _]:
                table = self.debug
            case ["INPUT" | "OUTPUT" as side, name, _]:
                for channel in self.channels:
                    if channel.id == name and channel.output == (side == "OUTPUT"):
                        table = channel.attrs
        if not words or words[-1] not in table:
            raise refuse(errno.ENOENT)
        return table[words[-1]]


def context_xml(devices: Mapping[str, Device], attrs: Mapping[str, str]) -> bytes:
    root = Element("context", name="network", description=attrs["hw_model"])
    for name, value in attrs.items():
        SubElement(root, "context-attribute", name=name, value=value)
    for device_id, device in devices.items():
        node = SubElement(root, "device", id=device_id, name=device.name)
        for channel in device.channels:
            child = SubElement(node, "channel", id=channel.id)
            child.set("type", "output" if channel.output else "input")
            if channel.name:
                child.set("name", channel.name)
            if channel.scan:
                SubElement(
                    child, "scan-element", index=str(channel.scan[0]), format=channel.scan[1]
                )
            for name in channel.attrs:
                SubElement(child, "attribute", name=name)
        for tag, table in (("attribute", device.attrs), ("debug-attribute", device.debug)):
            for name in table:
                SubElement(node, tag, name=name)
    declarations = "".join(
        f"<!ELEMENT {tag} {content}><!ATTLIST {tag}"
        + "".join(f" {name} CDATA #IMPLIED" for name in names.split())
        + ">"
        for tag, (content, names) in _ELEMENTS.items()
    )
    header = f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{declarations}]>'
    return header.encode() + tostring(root)
