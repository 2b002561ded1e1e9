"""Finds the metadata and data of a SigMF pair or archive, as streams.

The `sigmf` package's reader holds all metadata in memory, unpacks archives there, and refuses
what is cut short, so reading is done here.
"""

import contextlib
import functools
import io
import lzma
import os
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

import ijson

from hil_receiver.support.errors import InputError
from hil_receiver.support.text import decode_text

META, DATA = ".sigmf-meta", ".sigmf-data"
MAX_WHOLE_META_BYTES = 64 * 2**20
DAMAGE = (
    *(EOFError, OSError, tarfile.TarError, zlib.error, lzma.LZMAError),
    *(zipfile.BadZipFile, RuntimeError, UnicodeError),  # the last two from a zip's odd flags
)
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip", ".tar", ".tar.gz", ".tgz", ".zip")

_Opener = Callable[[], contextlib.AbstractContextManager[IO[bytes]]]


@dataclass(frozen=True)
class SigmfFiles:
    """`members` maps each file name that is at hand to its size and a way to open it."""

    path: Path
    meta_name: str
    members: Callable[[str], tuple[int, _Opener] | None]

    def meta_text(self) -> str:
        with self._member(self.meta_name)[1]() as file:
            return decode_text(file.read(MAX_WHOLE_META_BYTES + 1), MAX_WHOLE_META_BYTES, self.path)

    def items(self, prefix: str) -> Iterator[Any]:
        """Yield the metadata's values at an ijson prefix. Raises ijson.JSONError at damage."""
        with self._member(self.meta_name)[1]() as file:
            plain = file.read(2) in (b"{\n", b"{\r", b'{"', b"{ ")
        with self._member(self.meta_name)[1]() as file:
            source = file if plain else io.BytesIO(self.meta_text().encode())
            # A small buffer, since a fault loses what was parsed from the same one.
            yield from ijson.items(source, prefix, use_float=True, buf_size=256)

    def data(self, dataset: Any = None) -> tuple[int, _Opener]:
        """Return the size and opener of the samples. `dataset` is the metadata's core:dataset."""
        usual = self.meta_name.removesuffix(META) + DATA
        if isinstance(dataset, str):  # only ever a neighbour, never a path elsewhere
            name = PurePosixPath(dataset.replace("\\", "/")).name
            named = str(PurePosixPath(self.meta_name).with_name(name or "_"))
            return self._member(named if self.members(named) or not self.members(usual) else usual)
        return self._member(usual)

    def _member(self, name: str) -> tuple[int, _Opener]:
        found = self.members(name)
        if found is None and self.path.suffix in (META, DATA) and not self.path.exists():
            raise InputError(f"{self.path} does not exist. Check its path.")
        if found is None:
            raise InputError(f"{self.path} needs {name} beside it, and that is missing. Copy both.")
        return found


def find_sigmf(path: Path) -> SigmfFiles | None:
    """Accept either file of a pair, their common stem, or an archive. None means not SigMF."""
    try:
        if path.is_file() and _is_archive(path):
            return _archive(path)
    except DAMAGE as error:
        raise InputError(
            f"{path} is not a readable archive ({error!s:.80}). Copy it again."
        ) from None
    if path.suffix in (META, DATA):
        stem = path.stem
    elif not path.exists() and Path(f"{path}{META}").exists():
        stem = path.name
    else:
        return None
    return SigmfFiles(path, stem + META, functools.partial(_neighbour, path.parent))


def is_tar(start: bytes) -> bool:
    return start[257:262] == b"ustar"


def _is_archive(path: Path) -> bool:
    if not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        start = file.read(512)
    if start.startswith(b"PK\3\4"):  # which an .npz is too
        with zipfile.ZipFile(path) as archive:
            return not any(name.endswith(".npy") for name in archive.namelist())
    return is_tar(start) or path.name.lower().endswith(_ARCHIVES)


def _neighbour(folder: Path, name: str) -> tuple[int, _Opener] | None:
    file = folder / name
    return (file.stat().st_size, lambda: file.open("rb")) if file.is_file() else None


def _archive(path: Path) -> SigmfFiles:
    found: dict[str, tuple[int, _Opener]] = {}
    with path.open("rb") as file:
        zipped = file.read(2) == b"PK"
    if zipped:
        with zipfile.ZipFile(path) as archive:
            for item in archive.infolist():
                found[item.filename] = (
                    item.file_size,
                    functools.partial(_in_zip, path, item.filename),
                )
    else:
        with tarfile.open(path) as tar, contextlib.suppress(*DAMAGE):  # keep what precedes a cut
            for member in filter(tarfile.TarInfo.isfile, tar):
                found[member.name] = member.size, functools.partial(_in_tar, path, member)
    found = {str(PurePosixPath(name)): member for name, member in found.items()}
    metas = [n for n in found if n.endswith(META) and not PurePosixPath(n).name.startswith("._")]
    if len(metas) != 1:
        raise InputError(
            f"{path} holds {len(metas)} readable {META} files, not one. "
            "Unpack it and name the one to replay, or copy it again if it is cut short."
        )
    return SigmfFiles(path, metas[0], found.get)


@contextlib.contextmanager
def _in_zip(path: Path, name: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(name) as file:
        yield file


@contextlib.contextmanager
def _in_tar(path: Path, member: tarfile.TarInfo) -> Iterator[IO[bytes]]:
    with tarfile.open(path) as tar:
        file = tar.extractfile(member)
        assert file is not None  # only regular files are listed
        yield file
