"""Names that a netCDF variable can bear, for results and axes of any name."""

import hashlib
import re
import unicodedata
from collections.abc import Container, Iterable

_PLAIN = re.compile(r"\w[^/\x00-\x1f\x7f]{0,60}(?<! )")
_ILLEGAL = r"[/\x00-\x1f\x7f\ud800-\udfff]| \Z|\A\W"
# netCDF takes 255 bytes, and the name of a dimension adds to its variable's.
_MOST_BYTES, _BYTES_KEPT = 244, 200


def require_plain(name: object) -> None:
    """Refuse an awkward name that the user could as well change. It shows at the first point."""
    if not isinstance(name, str) or not _PLAIN.fullmatch(name):
        raise TypeError(
            f"{name!r:.80} cannot name a result. Use short text that starts with a letter and "
            "has no '/'."
        )


def legal_names(names: Iterable[str], reserved: Iterable[str] = ()) -> dict[str, str]:
    """A different legal name for each. Those that are legal and not `reserved` stay as they are."""
    escaped, taken = {name: _escaped(name) for name in names}, set(reserved)
    found = {name: name for name in escaped if escaped[name] == name and name not in taken}
    taken.update(found)
    for name in sorted(escaped.keys() - found.keys()):
        found[name] = unused(escaped[name], taken)
        taken.add(found[name])
    return found


def unused(name: str, taken: Container[str]) -> str:
    """The name, with "_result" added for as long as it is taken."""
    while name in taken:
        name = _shortened(f"{name}_result")
    return name


def _escaped(name: str) -> str:
    """Percent-encoding, as in a URL. netCDF would silently bring a name into Unicode's form NFC."""
    is_normal = unicodedata.is_normalized("NFC", name)
    if not name or not is_normal or re.search(_ILLEGAL, name):
        pattern = f"%|{_ILLEGAL}" + ("" if is_normal else r"|[^\x00-\x7f]")
        name = re.sub(pattern, lambda match: _percent(match[0]), name)
        name = name if re.match(r"\w", name) else f"_{name}"
    return _shortened(name)


def _percent(character: str) -> str:
    return "".join(f"%{byte:02X}" for byte in character.encode(errors="surrogatepass"))


def _shortened(name: str) -> str:
    whole = name.encode(errors="surrogatepass")
    if len(whole) <= _MOST_BYTES:
        return name
    return f"{whole[:_BYTES_KEPT].decode(errors='ignore')}~{hashlib.sha256(whole).hexdigest()[:32]}"
