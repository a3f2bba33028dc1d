"""Finding the user who owns the client end of a loopback connection, through Linux's sock_diag(7).

One query takes microseconds, so every call is checked and nothing is cached: a cached answer would let
in the next user who gets the same port.
"""

import ipaddress
import os
import socket
import struct

type Endpoint = tuple[str, int]

_NETLINK_SOCK_DIAG, _SOCK_DIAG_BY_FAMILY, _NLM_F_REQUEST = 4, 20, 1
_ALL_STATES = _NO_COOKIE = 0xFFFFFFFF
_TCP_ESTABLISHED = 1
_HEADER = struct.Struct("=IHHII")  # nlmsghdr: length, type, flags, sequence, port id
_REQUEST = struct.Struct(
    "=BBxxI36sIII"
)  # inet_diag_req_v2: family, protocol, states, endpoints, device, cookie
_ENDPOINTS = struct.Struct("!HH16s16s")  # source port, destination port, source, destination
_REPLY = struct.Struct("=xB62xI")  # inet_diag_msg: state, uid


def find_peer_uid(peer: Endpoint, local: Endpoint) -> int | None:
    """Return the uid of the socket at `peer` that is connected to `local`, or None if there is none.

    Raises:
        OSError: the operating system does not support the query.
    """
    if not hasattr(socket, "AF_NETLINK"):
        raise OSError("only Linux reports the owner of a connection")
    source, destination = _parse_address(peer[0]), _parse_address(local[0])
    if source.version != destination.version:
        return None
    family = socket.AF_INET if source.version == 4 else socket.AF_INET6
    endpoints = _ENDPOINTS.pack(peer[1], local[1], source.packed, destination.packed)
    request = _REQUEST.pack(family, socket.IPPROTO_TCP, _ALL_STATES, endpoints, 0, _NO_COOKIE, _NO_COOKIE)
    header = _HEADER.pack(_HEADER.size + _REQUEST.size, _SOCK_DIAG_BY_FAMILY, _NLM_F_REQUEST, 0, 0)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, _NETLINK_SOCK_DIAG) as kernel:
        kernel.sendto(header + request, (0, 0))
        reply = kernel.recv(4096)
    if _HEADER.unpack_from(reply)[1] != _SOCK_DIAG_BY_FAMILY:
        return None
    state, uid = _REPLY.unpack_from(reply, _HEADER.size)
    # The kernel reports uid 0 for a socket that its owner has closed.
    return int(uid) if state == _TCP_ESTABLISHED else None


def check_peer_lookup() -> None:
    """Raise an OSError unless `find_peer_uid` identifies a connection that this process makes."""
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()) as client,
    ):
        if find_peer_uid(client.getsockname(), listener.getsockname()) != os.geteuid():
            raise OSError("the kernel does not report the owner of a connection")


def _parse_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    address = ipaddress.ip_address(host)
    return getattr(address, "ipv4_mapped", None) or address
