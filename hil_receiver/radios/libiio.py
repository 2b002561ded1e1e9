"""Loads libiio and connects through it, naming the cause of each way that this can fail."""

import errno
import importlib
import importlib.metadata
import re
import time
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

from hil_receiver.support.errors import InputError, RadioError, missing_extra

_T = TypeVar("_T")
_LOOKS, _LOOK_AGAIN_S = 4, 0.004
_BUSY_PATIENCE_S = 1.0
_PINS = "pip install pyadi-iio==0.0.21 pylibiio==0.25"
_INSTALL = (
    "On Debian or Ubuntu: sudo apt install libiio0. On Windows or macOS, install libiio 0.25 from "
    "github.com/analogdevicesinc/libiio/releases."
)
_CHECK_LINK = "Check its power, its cable and the address. `iio_info -s` lists the radios in reach."
_CONNECT_CAUSES = {
    errno.ECONNREFUSED: "the connection was refused",
    errno.ETIMEDOUT: "it did not answer in time",
    errno.EPIPE: "it did not answer as a libiio server does",
    errno.EBUSY: "another program is using it",
    errno.EACCES: "permission was denied; install ADI's udev rules for USB access",
}


def load_libraries() -> tuple[ModuleType, ModuleType]:
    """Return the modules `iio` and `adi`."""
    try:
        iio = importlib.import_module("iio")
        if iio.version[0] >= 1:
            raise RadioError(
                f"libiio {iio.version[0]}.{iio.version[1]} is installed, with which pyadi-iio "
                f"sends part of a waveform and cannot stop.\n{_INSTALL} Then: {_PINS}"
            )
        return iio, importlib.import_module("adi")
    except ImportError as error:
        package = "pylibiio" if error.name == "iio" else "pyadi-iio"
        raise missing_extra("A Pluto", package, "pluto") from None
    except (OSError, AttributeError, TypeError) as error:  # how ctypes reports a bad library
        bindings = installed_version("pylibiio") or ""
        if bindings[:1] > "0":
            raise RadioError(f"pylibiio {bindings} does not fit libiio 0.x. Run: {_PINS}") from None
        raise RadioError(
            f"the C library libiio is missing, or does not fit pylibiio ({error}).\n{_INSTALL}"
        ) from None


def installed_version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def checked_uri(uri: str | None, profile_name: str) -> str:
    """Refuse anything but one radio's address: given none, libiio would take any that it finds."""
    if uri is None:
        raise InputError(
            f"{profile_name} needs the radio's address, as in --uri usb:1.4.5 or --uri ip:HOST.\n"
            f"`iio_info -s` lists radios, and `hil-sim radio {profile_name}` emulates one."
        )
    if not re.fullmatch(r"ip:[\w\[][!-~]*|usb:[\d.]*|serial:[!-~]+|local:", uri.strip(), re.ASCII):
        host = re.fullmatch(r"(?:\w+://)?(\w[\w.-]*(?::\d+)?)", uri.strip())
        hint = f"Did you mean ip:{host[1]}?" if host else "Write ip:HOST or usb:1.4.5."
        raise InputError(f"{uri!r:.80} is not a radio's address. {hint}")
    return uri.strip()


def connect(uri: str, timeout_s: float) -> Any:
    """Return an iio.Context."""
    iio, _ = load_libraries()
    try:
        context = iio.Context(uri)
        context.set_timeout(round(timeout_s * 1000))
    except OSError as error:
        cause = _CONNECT_CAUSES.get(error.errno or 0, error.strerror)
        if error.errno is None or error.errno <= 0 or error.errno not in errno.errorcode:
            cause = "its name is not known"
        raise RadioError(f"no radio at {uri}: {cause}.\n{_CHECK_LINK}") from None
    return context


def is_streaming(core: Any) -> bool:
    """Return whether a program holds the core's buffer, and leave the core as it was.

    iiod lets readers share a buffer, but refuses a cyclic one while anyone has it. A run reopens
    its buffers for each frame, so one look could fall between two of them.
    """
    iio, _ = load_libraries()
    for channel in [channel for channel in core.channels if channel.scan_element][:2]:
        channel.enabled = True
    switches = [channel.attrs["raw"] for channel in core.channels if "raw" in channel.attrs]
    stopped = switches and switches[0].value.strip() == "0"
    for _ in range(_LOOKS):
        try:
            iio.Buffer(core, 64, True)
        except OSError as error:
            return error.errno == errno.EBUSY  # any other fault shows when the core is used
        time.sleep(_LOOK_AGAIN_S)
    if stopped:
        switches[0].value = "0"  # closing a transmit buffer starts the tone generator
    return False


def when_free(stream: Callable[[], _T]) -> _T:
    """Call `stream`, waiting out another program's `is_streaming`."""
    deadline = time.monotonic() + _BUSY_PATIENCE_S
    while True:
        try:
            return stream()
        except OSError as error:
            if error.errno != errno.EBUSY or time.monotonic() > deadline:
                raise
        time.sleep(_LOOK_AGAIN_S / 4)


def busy(uri: str, doing: str, suggest_listening: bool = False) -> RadioError:
    listen = " If it is `hil-rx tx`, you can receive its frames instead, with --listen."
    return RadioError(
        f"the radio at {uri} is busy: another program is {doing} with it.\n"
        f"Stop that program.{listen * suggest_listening}"
    )


def link_failure(uri: str, doing: str, error: OSError, timed_out: bool) -> RadioError:
    """Return the error for a call that failed after the radio was connected."""
    if error.errno == errno.EBUSY:
        return busy(uri, "streaming")
    if timed_out or error.errno == errno.ETIMEDOUT:
        return RadioError(
            f"the link to the radio at {uri} stalled while {doing}: it timed out.\n"
            "Check its cable and power. On a slow link, raise timeout_s in [radio]."
        )
    if isinstance(error, ConnectionError) or error.errno in (errno.ENODEV, errno.EIO, errno.EBADF):
        return RadioError(
            f"the link to the radio at {uri} dropped while {doing}: the connection was lost.\n"
            "Check its cable and power."
        )
    return RadioError(f"the radio at {uri} failed while {doing}: {error.strerror}.")
