"""Which ports of a network analyser received, and which sent."""

import re
from typing import Any

import numpy as np

from hil_receiver.support.array_types import IntArray
from hil_receiver.support.checks import whole_number
from hil_receiver.support.errors import InputError
from simulator.channels.request import ChannelRequest


def chosen_ports(
    request: ChannelRequest, size: tuple[int, ...], is_network: bool
) -> tuple[IntArray, IntArray]:
    """Return the rows and the columns to keep, counting from 0.

    In a network, H[r, t] = S[rx port r, tx port t], and the ports that one end leaves are the
    other's.
    """
    rx = _ports(request.rx_ports, size[0], "--rx-ports")
    tx = _ports(request.tx_ports, size[1], "--tx-ports")
    if not is_network:
        return np.arange(size[0]) if rx is None else rx, np.arange(size[1]) if tx is None else tx
    count, everything = size[0], np.arange(size[0])
    if count == 1:
        raise InputError("it has one port, so it holds a reflection and no channel.")
    if rx is None and tx is None and count > 2:
        sending, receiving = (
            ",".join(map(str, half + 1)) for half in np.array_split(everything, 2)
        )
        raise InputError(
            f"which of its {count} ports sent, and which received? Name them, counting from 1, as "
            f"in --tx-ports {sending} --rx-ports {receiving}."
        )
    if tx is None:
        tx = everything[:1] if rx is None else np.setdiff1d(everything, rx)
    rx = np.setdiff1d(everything, tx) if rx is None else rx
    if not len(rx) or not len(tx) or np.isin(rx, tx).any():
        raise InputError(
            "each end needs ports of its own; a port's own S-parameter is a reflection. Change "
            "--rx-ports or --tx-ports."
        )
    return rx, tx


def _ports(given: Any, count: int, flag: str) -> IntArray | None:
    if given is None:
        return None
    if isinstance(given, str):
        spans = [re.fullmatch(r"(\d{1,4})(?:-(\d{1,4}))?", w) for w in re.split(r"[\s,]+", given)]
        if not all(spans):
            raise InputError(f"{flag} takes numbers such as 1,2 or 1-4, not {given!r:.40}.")
        given = [k for s in spans if s for k in range(int(s[1]), int(s[2] or s[1]) + 1)]
    listed = [whole_number(f"a port in {flag}", k, 1, count) for k in np.ravel(given).tolist()]
    if not 0 < len(listed) == len(set(listed)):
        raise InputError(f"{flag} must name each of its ports once.")
    return np.array(listed) - 1
