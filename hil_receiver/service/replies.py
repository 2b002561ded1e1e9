"""Estimates and refusals, which have the same form in every version.

Every client ignores the keys that it does not know, so a reply can grow.
"""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from hil_receiver.estimators.result import Estimate, PropagationPath
from hil_receiver.service.wire import INVALID, OK, pack
from hil_receiver.support.array_types import ComplexArray
from hil_receiver.support.errors import HilError, InputError, ServiceError

_DETAILS = [field.name for field in fields(PropagationPath)[3:]]
_NUMBERS = ("log_likelihood", "duality_gap", "noise_std", "seconds", "predicted_nmse_db")


def encode_reply(
    request_id: int, results: Sequence[Estimate], version: int = 1, memory: bytes | None = None
) -> bytes:
    header: dict[str, Any] = {
        "status": OK,
        "shape": results[0].channel.shape,
        "results": [_described(result) for result in results],
    }
    payload = [np.asarray(result.channel, "<c16").tobytes() for result in results]
    if memory is not None:
        header["memory"] = len(memory)
        payload.append(memory)
    return pack(request_id, header, *payload, version=version)


def _described(result: Estimate) -> dict[str, Any]:
    described: dict[str, Any] = {
        "method": result.method,
        "iterations": int(result.iterations),
        **{name: _number(getattr(result, name)) for name in _NUMBERS},
        "paths": [
            [_number(x) for x in (path.aoa_deg, path.aod_deg, path.gain.real, path.gain.imag)]
            for path in result.paths
        ],
    }
    details = [dict(list(path.to_json().items())[3:]) for path in result.paths]
    if any(details):
        described["path_details"] = details
    if result.geometry_fits is not None:
        described["geometry_fits"] = bool(result.geometry_fits)
    if result.warnings:
        described["warnings"] = result.warnings
    if result.thresholds is not None:
        described["thresholds"] = [[_number(x.real), _number(x.imag)] for x in result.thresholds]
    if result.path_share is not None:
        described["path_share"] = _number(result.path_share)
    return described


def _number(value: float | None) -> float | None:
    return float(value) if value is not None and abs(value) < 1e308 else None


def encode_refusal(request_id: int, status: str, message: str) -> bytes:
    """Return a message of version 1, which every client reads."""
    return pack(request_id, {"status": status, "error": message[:2000]})


def decode_reply(header: dict[str, Any], payload: memoryview, count: int) -> list[Estimate]:
    """Return the `count` estimates of a reply, or raise the error that it carries."""
    if header.get("status") != OK:
        kind: type[HilError] = InputError if header.get("status") == INVALID else ServiceError
        raise kind(str(header.get("error")))
    try:
        values = payload[: len(payload) - header.get("memory", 0)]
        channels = np.frombuffer(values, "<c16").reshape(count, *header["shape"])
        return [
            Estimate(
                channel.astype(complex),
                result["method"],
                result["iterations"],
                paths=_paths(result),
                geometry_fits=result.get("geometry_fits"),
                warnings=tuple(map(str, result.get("warnings", ()))),
                thresholds=_complex(result.get("thresholds")),
                path_share=result.get("path_share"),
                **{name: result[name] for name in _NUMBERS},
            )
            for channel, result in zip(channels, header["results"], strict=True)
        ]
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ServiceError(f"the service sent a malformed reply: {error!r:.100}.") from None


def reply_memory(header: dict[str, Any], payload: memoryview) -> bytes:
    """Return what the next frame of a track sends, from a reply that `decode_reply` took."""
    return bytes(payload[len(payload) - header.get("memory", 0) :])


def _complex(pairs: list[list[float]] | None) -> ComplexArray | None:
    return None if pairs is None else np.array(pairs, float).view(complex).ravel()


def _paths(result: dict[str, Any]) -> tuple[PropagationPath, ...]:
    details = result.get("path_details") or [{}] * len(result["paths"])
    return tuple(
        PropagationPath(aoa, aod, complex(*gain), **{k: more[k] for k in _DETAILS if k in more})
        for (aoa, aod, *gain), more in zip(result["paths"], details, strict=True)
    )
