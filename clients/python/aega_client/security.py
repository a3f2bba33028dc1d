"""The access rules that the client and the server share."""

import ipaddress
import os
import re
from pathlib import Path

PathLike = str | os.PathLike[str]

_TOKEN_PATTERN = re.compile(r"[!-~]{1,4096}")


def is_loopback(host: str) -> bool:
    """Whether `host` is this machine by its spelling alone. Names are not looked up: DNS can change."""
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def check_exposure(host: str, *, tls: bool, token: bool, insecure: bool) -> None:
    """Raise a ValueError if traffic would leave the machine without both TLS and a token."""
    missing = [name for name, present in (("TLS", tls), ("a token", token)) if not present]
    if missing and not insecure and not is_loopback(host):
        raise ValueError(
            f"{host or 'an empty host'} is not a loopback address, so it needs TLS and a token: set up "
            f"{' and '.join(missing)}, or pass --insecure (in Python, insecure=True) on a network you trust"
        )


def find_token(token: str | None = None, file: PathLike | None = None) -> str | None:
    """Return the first that is set of `token`, `file`, $AEGA_TOKEN and $AEGA_TOKEN_FILE.

    Raises:
        ValueError: it is empty or is not valid in an HTTP header. The message never shows it.
        OSError: the file cannot be read.
    """
    if token is not None:
        return _validate_token(token, "the token")
    if file is None and os.environ.get("AEGA_TOKEN"):
        return _validate_token(os.environ["AEGA_TOKEN"], "$AEGA_TOKEN")
    if file is None and not (file := os.environ.get("AEGA_TOKEN_FILE")):
        return None
    data = Path(file).read_bytes()
    # PowerShell's `>` writes UTF-16, and Notepad may add a byte-order mark.
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    return _validate_token(data.decode(encoding, errors="replace"), f"the token in {file}")


def _validate_token(token: str, origin: str) -> str:
    if not _TOKEN_PATTERN.fullmatch(token := token.strip()):
        raise ValueError(f"{origin} must be one word of 1 to 4096 ASCII letters, digits or punctuation")
    return token
