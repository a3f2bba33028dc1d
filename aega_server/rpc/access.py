"""Who may reach a server, over gRPC or the dashboard."""

import hashlib
import hmac
import os
import ssl
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from aega_client.security import PathLike, check_exposure, find_token
from aega_server.rpc.peer_user import Endpoint, check_peer_lookup, find_peer_uid

OTHER_USER_MESSAGE = (
    "this server belongs to another user of the machine: to share it, its owner must start it with a token"
)


@dataclass(frozen=True)
class Access:
    """A server's token and certificate. Without a token, only the server's own user has access.

    Attributes:
        tls_cert, tls_key: PEM files of the certificate chain and its unencrypted key.
        insecure: allow an address other than loopback without both TLS and a token, and without a token
            allow every user.
        owner_uid: the user who has access without a token.
    """

    token: str | None = field(default=None, repr=False)
    tls_cert: Path | None = None
    tls_key: Path | None = None
    insecure: bool = False
    owner_uid: int = field(default_factory=os.geteuid)

    @classmethod
    def load(
        cls,
        token_file: PathLike | None = None,
        tls_cert: PathLike | None = None,
        tls_key: PathLike | None = None,
        insecure: bool = False,
    ) -> Self:
        """Read and check the files. Without `token_file`, use $AEGA_TOKEN or $AEGA_TOKEN_FILE.

        Raises:
            ValueError, OSError: naming the file that is wrong.
        """
        if (tls_cert is None) != (tls_key is None):
            raise ValueError("TLS needs both a certificate and its key: pass --tls-cert and --tls-key")
        cert, key = (None if path is None else Path(path) for path in (tls_cert, tls_key))
        access = cls(find_token(file=token_file), cert, key, insecure)
        access.create_ssl_context()  # gRPC would only say that it cannot bind
        return access

    def check_host(self, host: str) -> None:
        """Raise a ValueError unless it is safe to listen on `host`, or `insecure` is set."""
        check_exposure(host, tls=bool(self.tls_cert), token=bool(self.token), insecure=self.insecure)
        if self.is_owner_only:
            try:
                check_peer_lookup()
            except OSError as error:
                raise ValueError(
                    f"the server cannot tell you from other users of this machine ({error}): set "
                    "$AEGA_TOKEN for it and for its clients, or pass --insecure to allow every user"
                ) from None

    @property
    def is_owner_only(self) -> bool:
        """Whether callers must pass `accepts_peer`."""
        return self.token is None and not self.insecure

    def accepts_peer(self, peer: Endpoint, local_endpoints: Iterable[Endpoint]) -> bool:
        """Whether the connection from `peer` to one of `local_endpoints` is the owner's."""
        return {find_peer_uid(peer, local) for local in local_endpoints} - {None} == {self.owner_uid}

    def accepts_token(self, token: str) -> bool:
        """Whether `token` is valid, compared in constant time."""
        return self.token is None or hmac.compare_digest(_hash_token(token), _hash_token(self.token))

    def create_ssl_context(self) -> ssl.SSLContext | None:
        """The server side of TLS, if there is a certificate."""
        if self.tls_cert is None:
            return None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(self.tls_cert, self.tls_key, password="")
        except OSError as error:
            raise ValueError(
                f"{self.tls_cert} and {self.tls_key} must be a certificate and its unencrypted key, "
                f"both in PEM form: {error}"
            ) from None
        return context


def _hash_token(token: str) -> bytes:
    """Digests have one length, so a comparison does not show the token's."""
    return hashlib.sha256(token.encode(errors="surrogatepass")).digest()
