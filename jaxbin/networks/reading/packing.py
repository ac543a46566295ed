"""The bytes of a file, out of whatever compression or archive holds them."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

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


def unpacked(path: Path) -> tuple[bytes, str]:
    """The contents of `path`, and the name of the innermost file."""
    if path.stat().st_size > limits.MAX_FILE_BYTES:
        raise _too_large(path)
    with path.open("rb") as stream:
        data, name = _read(stream, path, limits.MAX_FILE_BYTES), path.name
    room = max(limits.FREE_EXPANSION_BYTES, limits.MAX_EXPANSION * len(data))
    for _ in range(limits.MAX_PACKING + 1):
        try:
            inner = _open_inner(data, name, path)
            if inner is None:
                return data, name
            data, name = _read(inner[0], path, room), inner[1]
        except _DAMAGE as error:
            raise ValueError(
                f"{path} cannot be unpacked: it is damaged, cut off or encrypted ({error})."
            ) from None
    raise ValueError(f"{path} is packed more than {limits.MAX_PACKING} times over, the limit.")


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
        raise ValueError(f"{path} is a spreadsheet or other office document. Save it as CSV.")
    names = [name for name in names if not _COMPANION.search(name)]
    names = [name for name in names if _NETWORK.search(name)] or names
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
        size += len(block)
        if size > limits.MAX_FILE_BYTES:
            raise _too_large(path)
        if size > room:
            raise ValueError(
                f"{path} expands to more than {limits.MAX_EXPANSION} times its size, the limit "
                "for a compressed file. If you trust it, unpack it first."
            )
        limits.require_memory(_COPIES * size, f"Reading {path}", "Use a smaller file.")
    return b"".join(blocks)


def _too_large(path: Path) -> ValueError:
    return ValueError(
        f"{path} holds more than {limits.MAX_FILE_BYTES / 2**30:g} GB, the limit for a file. "
        "Pass so large a network as a scipy sparse matrix, or as its Degrees."
    )
