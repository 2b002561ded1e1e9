"""Endpoints, and the CURVE keys that guard one beyond loopback."""

import ipaddress
import os
import re
from collections.abc import Iterable
from pathlib import Path

import zmq

from hil_receiver.support.errors import InputError
from hil_receiver.support.text import read_text

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5555"
_TCP = re.compile(r"tcp://(\[[0-9a-fA-F:.]+\]|[\w.*-]+):(\d{1,5}|\*)", re.ASCII)
_MAX_KEY_BYTES = 2**16


def checked_endpoint(endpoint: object) -> str:
    """Return tcp://HOST:PORT or ipc://PATH, with localhost as the address that ZeroMQ can bind."""
    text = endpoint.strip() if isinstance(endpoint, str) else ""
    match = _TCP.fullmatch(text)
    if match and (match[2] == "*" or int(match[2]) < 2**16):
        return text.replace("//localhost:", "//127.0.0.1:")
    if text.startswith("ipc://") and len(text) > len("ipc://"):
        return text
    raise InputError(f"{endpoint!r:.80} is not an endpoint. Write it like {DEFAULT_ENDPOINT}.")


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach a checked endpoint. A name may mean anything."""
    match = _TCP.fullmatch(endpoint)
    try:
        return match is None or ipaddress.ip_address(match[1].strip("[]")).is_loopback
    except ValueError:
        return False


def write_keys(name: Path) -> tuple[Path, Path]:
    """Write NAME.key and NAME.key_secret in ZeroMQ's certificate format, and return their paths."""
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'metadata\ncurve\n    public-key = "{public}"\n'
    paths = Path(f"{name}.key"), Path(f"{name}.key_secret")
    for path in paths:
        if path.exists():
            raise InputError(f"{path} exists, and a key is never replaced. Choose another name.")
    name.parent.mkdir(parents=True, exist_ok=True)
    contents = text, f'{text}    secret-key = "{secret}"\n'
    for path, mode, content in zip(paths, (0o644, 0o600), contents, strict=True):
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
            file.write(content)
    return paths


def read_key(path: str | os.PathLike[str], part: str) -> bytes:
    """Return the "public" or "secret" key of a certificate, in Z85."""
    text = read_text(Path(path), _MAX_KEY_BYTES)
    found = re.search(
        rf'^\s*{part}-key\s*=\s*"([-0-9A-Za-z.:+=^!/*?&<>()\[\]{{}}@%$#]{{40}})"', text, re.M
    )
    if found is None:
        ending = ".key_secret" if part == "secret" else ".key"
        raise InputError(
            f"{path} holds no {part} key. Name the {ending} file from `hil-rx keygen`."
        )
    return found[1].encode()


def allowed_keys(paths: Iterable[Path]) -> set[bytes]:
    """Return the public keys in these files, and in the .key files of these folders."""
    files = [file for path in paths for file in (path.glob("*.key") if path.is_dir() else [path])]
    if not files:
        raise InputError(
            "--key needs the clients' .key files. Name them, or their folder, with --allow."
        )
    return {read_key(file, "public") for file in files}
