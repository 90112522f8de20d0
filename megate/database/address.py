"""What `--db` names: a URL, a credentials file that holds one, or the embedded server's folder."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

from megate.errors import InputError

Node = tuple[str, int] | Path  # a TCP address or a Unix socket

DEFAULT_PORT = 6379
SOCKET_FILE = "db.sock"
PASSWORD_FILE = "password"
_TLS_OPTIONS = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")


@dataclass(frozen=True)
class Address:
    """Where a database is and how to log in. Its text form never holds the password."""

    nodes: tuple[Node, ...]
    user: str = "default"
    password: str = field(default="", repr=False)
    tls: dict[str, str] | None = None  # files by the names in _TLS_OPTIONS; None for plain TCP

    def __str__(self) -> str:
        return ",".join(map(node_text, self.nodes))

    def url_with_password(self) -> str:
        login = f"{quote(self.user, safe='')}:{quote(self.password, safe='')}@"
        if isinstance(self.nodes[0], Path):
            return f"unix://{login}{quote(str(self))}"
        if self.tls is None:
            return f"redis://{login}{self}"
        return f"rediss://{login}{self}?{urlencode(self.tls, safe='/')}".rstrip("?")


def default_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "megate"


def embedded_folder(db: str | None) -> Path | None:
    """The embedded server's folder, if that is what `db` names."""
    if not db:
        return default_folder()
    return Path(db) if "://" not in db and os.path.isdir(db) else None  # noqa: PTH112 - never raises


def find_database(db: str | None) -> Address:
    if db and "://" in db:
        address = parse_url(db)
        if address.password:
            raise InputError(
                "others can read a password in arguments or configs; "
                "put the URL in a file of mode 600 and name that file instead"
            )
        return address
    if folder := embedded_folder(db):
        if not os.path.lexists(folder / PASSWORD_FILE) and (
            os.access(folder, os.X_OK) or not folder.exists()
        ):
            raise InputError("no database here; start `megate controller` or `megate db start`", folder)
        return Address((folder.absolute() / SOCKET_FILE,), password=_read_secret(folder / PASSWORD_FILE))
    return parse_url(_read_secret(Path(str(db))), db)


def parse_url(url: str, file: str | None = None) -> Address:
    """Read `redis[s]://[USER:PASSWORD@]HOST[:PORT][,HOST[:PORT]...]` or `unix://[USER:PASSWORD@]/PATH`."""
    scheme, _, rest = url.partition("://")
    rest, _, query = rest.partition("?")
    login, _, place = rest.rpartition("@")
    user, _, password = map(unquote, login.partition(":"))
    options = dict(parse_qsl(query))
    # No message repeats any part of the URL, because a mistyped one may have its password anywhere.
    if scheme not in ("redis", "rediss", "unix"):
        raise InputError("a database URL starts with redis://, rediss:// or unix://", file)
    if options.keys() - (_TLS_OPTIONS if scheme == "rediss" else ()):
        raise InputError(f"only rediss:// takes options, and they are {', '.join(_TLS_OPTIONS)}", file)
    if scheme == "unix":
        return Address((Path(unquote(place)),), user or "default", password)
    try:
        nodes = tuple(map(parse_node, place.removesuffix("/0").removesuffix("/").split(",")))
    except ValueError:
        raise InputError("write a database URL as redis://HOST:PORT[,HOST:PORT...]", file) from None
    return Address(nodes, user or "default", password, options if scheme == "rediss" else None)


def parse_node(text: str) -> tuple[str, int]:
    parts = urlsplit(f"//{text}")
    if not parts.hostname or parts.netloc != text or not parts.hostname.encode("idna") or parts.port == 0:
        raise ValueError("not HOST:PORT")
    return parts.hostname, parts.port or DEFAULT_PORT


def node_text(node: Node) -> str:
    if isinstance(node, Path):
        return str(node)
    host, port = node
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _read_secret(file: Path) -> str:
    try:
        return file.read_text("utf-8-sig", errors="replace").strip()
    except OSError as error:
        raise InputError(f"cannot read the database's credentials: {error.strerror}", file) from error
