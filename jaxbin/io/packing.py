"""The bytes of a file, out of whatever compression or archive holds them."""

import bz2
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from jaxbin.core import limits

_BLOCK = 2**22
# The bytes, their text and a copy with other line ends exist side by side for a moment.
_COPIES = 4
_STREAMS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_DAMAGE = (
    *(OSError, EOFError, RuntimeError, UnicodeError, OverflowError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
)
_COMPANION = re.compile(r"(^|/)(__MACOSX/|\.[^/]+$|(readme|licen[cs]e|meta\.|ent\.)[^/]*$)", re.I)
_NETWORK = re.compile(r"(^|/)out\.|\.(edges|edgelist|mtx|net|paj|gml|graphml|gexf)(\.\w+)?$", re.I)
_LIKELY = re.compile(r"(^|/)edges\.|\.adjlist$", re.I)  # where no member is surely a network
_SIGNATURES = {b"MATLAB ": "mat", b"\x93NUMPY": "npy", b"\xd0\xcf\x11\xe0\xa1\xb1": "xls"}


class Contents(NamedTuple):
    """The `data` of the innermost file at `path`, which may expand to `room` bytes.

    Its `kind` is "text", "xlsx", "xls", "npy" or "mat". `nodes` is any table of those beside it.
    """

    path: Path
    name: str
    data: bytes
    room: int
    kind: str = "text"
    nodes: bytes | None = None

    def require_room(self, size: int) -> None:
        """Refuse contents that have grown to `size` bytes, if that is past a limit."""
        _require_room(self.path, size, self.room)


def unpacked(path: Any) -> Contents:
    """The contents of a user's `path`."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {type(path).__name__}.")
    path = Path(os.path.expanduser(path))
    _require_room(path, size := path.stat().st_size, limits.MAX_FILE_BYTES)
    with path.open("rb") as stream:
        # A pipe has no size, and a file may grow.
        data = stream.read(size) + _read(stream, path, limits.MAX_FILE_BYTES)
    room = max(limits.FREE_EXPANSION_BYTES, limits.MAX_EXPANSION * len(data))
    file = Contents(path, path.name, data, room)
    for _ in range(limits.MAX_PACKING + 1):
        try:
            if kind := _binary_kind(file):
                return file._replace(kind=kind)
            if (inner := _open_inner(file.data, file.name, path)) is None:
                return file
            nodes = _nodes_beside(file, inner[1]) or file.nodes
            file = file._replace(data=_read(inner[0], path, room), name=inner[1], nodes=nodes)
        except _DAMAGE as error:
            raise ValueError(
                f"{path} cannot be unpacked: it is damaged, cut off or encrypted ({error})."
            ) from None
    raise ValueError(f"{path} is packed more than {limits.MAX_PACKING} times over, the limit.")


def _binary_kind(file: Contents) -> str | None:
    """The kind of a file that a library will read. It is then known not to expand too far."""
    for signature, kind in _SIGNATURES.items():
        if file.data.startswith(signature) and (
            kind != "mat" or file.data[126:128] in (b"IM", b"MI")
        ):
            return kind
    if not file.data.startswith(b"PK\x03\x04"):
        return None
    archive = zipfile.ZipFile(io.BytesIO(file.data))
    names = archive.namelist()
    is_arrays = bool(names) and all(name.endswith(".npy") for name in names)
    if not (is_arrays or "xl/workbook.xml" in names):
        return None
    size = 0
    for name in names:  # counted as they are read, since an archive may misstate their sizes
        with _open_zipped(archive, name) as stream:
            while block := stream.read(_BLOCK):
                file.require_room(size := size + len(block))
                if not is_arrays and b"<!ENTITY" in block:
                    raise ValueError(f"{file.path} defines XML entities, which no workbook needs.")
    return "npy" if is_arrays else "xlsx"


def _nodes_beside(file: Contents, chosen: str) -> bytes | None:
    """The nodes.csv of a zip whose `chosen` member is edges.csv."""
    if not (file.data.startswith(b"PK") and chosen.lower().startswith("edges.")):
        return None
    archive = zipfile.ZipFile(io.BytesIO(file.data))
    for name in archive.namelist():
        if PurePosixPath(name).name.lower() == "nodes" + chosen[len("edges") :].lower():
            return _read(_open_zipped(archive, name), file.path, file.room)
    return None


def _open_inner(data: bytes, name: str, path: Path) -> tuple[Any, str] | None:
    for magic, opener in _STREAMS.items():
        if re.match(magic, data):
            return opener(io.BytesIO(data)), re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = zipfile.ZipFile(io.BytesIO(data))
        member = _only_member([n for n in archive.namelist() if not n.endswith("/")], path)
        return _open_zipped(archive, member), PurePosixPath(member).name
    if data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:257]:
        tar = tarfile.TarFile(fileobj=io.BytesIO(data))
        member = _only_member([entry.name for entry in tar if entry.isfile()], path)
        return tar.extractfile(member), PurePosixPath(member).name
    return None


def _open_zipped(archive: zipfile.ZipFile, member: str) -> Any:
    entry = archive.getinfo(member)
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # zipfile expands the other methods without a bound, whatever size is asked of it.
        raise NotImplementedError("its method is not Deflate; unzip it first")
    if entry.header_offset < 0:
        raise zipfile.BadZipFile("its start is missing")
    return archive.open(entry)


def _only_member(names: list[str], path: Path) -> str:
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise ValueError(f"{path} is an office document, but no Excel workbook. Save it as CSV.")
    names = [name for name in names if not _COMPANION.search(name)]
    names = list(filter(_NETWORK.search, names)) or list(filter(_LIKELY.search, names)) or names
    if len(names) != 1:
        raise ValueError(
            f"{path} must hold one data file, but holds {len(names)}: {names!r:.200}. "
            "Unpack it and pass the file that you want."
        )
    return names[0]


def _read(stream: Any, path: Path, room: int) -> bytes:
    blocks, size = [], 0
    while block := stream.read(_BLOCK):
        blocks.append(block)
        _require_room(path, size := size + len(block), room)
    return b"".join(blocks)


def _require_room(path: Path, size: int, room: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise _too_large(path)
    if size > room:
        raise ValueError(
            f"{path} expands to more than {limits.MAX_EXPANSION} times its size, the limit "
            "for a compressed file. If you trust it, unpack it first, or save it uncompressed."
        )
    limits.require_memory(_COPIES * size, f"Reading {path}", "Use a smaller file.")


def _too_large(path: Path) -> ValueError:
    return ValueError(
        f"{path} holds more than {limits.MAX_FILE_BYTES / 2**30:g} GB, the limit for a file. "
        "Pass so large a network as a scipy sparse matrix, or as its Degrees."
    )
