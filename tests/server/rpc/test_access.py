import contextlib
import logging
import os
import socket
import subprocess
import sys
import urllib.error
import urllib.request

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from aega_client import Client
from aega_client.security import check_exposure, find_token
from aega_server.rpc.access import Access
from aega_server.rpc.handlers import SERVICE
from aega_server.rpc.peer_user import find_peer_uid
from aega_server.rpc.server import Server, open_private_client
from aega_server.store.studies import Studies
from aega_server.web.dashboard import Dashboard

TOKEN = "correct-horse"
PROTECTED_METHODS = [
    *(f"/{SERVICE.full_name}/{method.name}" for method in SERVICE.methods),
    "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
    "/grpc.health.v1.Health/Watch",
]
OTHER_UID = os.geteuid() + 1


@pytest.fixture
def studies(tmp_path):
    with Studies(tmp_path / "s.db") as opened:
        yield opened


@pytest.fixture
def tls_server(studies, certificate):
    with Server(studies, port=0, access=Access(TOKEN, certificate.cert, certificate.key)) as server:
        yield server


def list_study_names(address, **options):
    with Client(address, **{"connect_timeout": 60, **options}) as client:
        return client.study_names()


def test_tls_and_the_token_let_a_client_in_by_argument_or_environment(
    tls_server, certificate, tmp_path, monkeypatch
):
    assert list_study_names(tls_server.address, token=TOKEN, tls_ca=certificate.cert) == []
    (tmp_path / "token").write_text(TOKEN + "\n")
    monkeypatch.setenv("AEGA_TOKEN_FILE", str(tmp_path / "token"))
    monkeypatch.setenv("AEGA_TLS_CA", str(certificate.cert))
    assert list_study_names(tls_server.address) == []


@pytest.mark.parametrize("token", [None, "wrong", TOKEN[:-1], TOKEN + "!"])
def test_a_wrong_token_is_refused_and_never_shown(tls_server, certificate, token, caplog):
    caplog.set_level(logging.DEBUG)
    with pytest.raises(PermissionError, match="token") as caught:
        list_study_names(tls_server.address, token=token, tls_ca=certificate.cert)
    assert TOKEN[:-1] not in f"{caught.value} {caplog.text} {Access(TOKEN)}"


@pytest.mark.parametrize(("tls", "advice"), [(False, "no TLS"), (True, "this client trusts")])
def test_a_client_without_the_certificate_is_told_so(tls_server, tls, advice):
    with pytest.raises(ConnectionError, match=advice):
        list_study_names(tls_server.address, token=TOKEN, tls=tls, connect_timeout=0.1)


def test_every_call_but_the_health_check_needs_the_token(tls_server, certificate):
    credentials = grpc.ssl_channel_credentials(certificate.cert.read_bytes())
    with grpc.secure_channel(tls_server.address, credentials, [("grpc.enable_http_proxy", 0)]) as channel:
        for path in PROTECTED_METHODS:
            for metadata in ((), (("authorization", f"Basic {TOKEN}"),)):
                assert (
                    channel.unary_stream(path)(b"", metadata=metadata).code()
                    == grpc.StatusCode.UNAUTHENTICATED
                )
        reply = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
    assert reply.status == reply.SERVING


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "localhost.invalid", "127.0.0.1.invalid"])
def test_the_rule_for_other_hosts_is_both_tls_and_a_token_or_insecure(host):
    for tls, token in ((False, False), (True, False), (False, True)):
        with pytest.raises(ValueError, match="--insecure"):
            check_exposure(host, tls=tls, token=token, insecure=False)
        check_exposure(host, tls=tls, token=token, insecure=True)
    check_exposure(host, tls=True, token=True, insecure=False)


def test_the_server_and_the_client_both_apply_that_rule(studies, server):
    host = "127.1"  # reaches only this machine, but does not count as loopback by its spelling
    with pytest.raises(ValueError, match="set up TLS,"):
        Server(studies, host, 0, Access(TOKEN))
    with pytest.raises(ValueError, match="set up TLS and a token"):
        Client(f"{host}:{server.port}")


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_token_file_is_read_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "token").write_bytes(f" {TOKEN}\r\n\r\n".encode(encoding))
    assert Access.load(tmp_path / "token").token == TOKEN


@pytest.mark.parametrize("text", ["", "\n", "two words", "sécret"])
def test_a_bad_token_file_does_not_leave_the_server_open(tmp_path, text):
    (tmp_path / "token").write_text(text)
    with pytest.raises(ValueError, match="must be one word"):
        find_token(file=tmp_path / "token")


def test_bad_tls_files_are_named(certificate):
    with pytest.raises(ValueError, match="both a certificate and its key"):
        Access.load(tls_cert=certificate.cert)
    with pytest.raises(ValueError, match=r"key\.pem and .*cert\.pem must be"):
        Access.load(tls_cert=certificate.key, tls_key=certificate.cert)
    with pytest.raises(ValueError, match="no certificate"):
        Client("127.0.0.1:1", tls_ca=certificate.key)


def test_a_port_in_use_is_never_shared(studies):
    with contextlib.closing(socket.create_server(("127.0.0.1", 0), reuse_port=True)) as occupant:
        port = occupant.getsockname()[1]
        with pytest.raises(OSError, match=f"cannot listen on 127.0.0.1:{port}: Address already in use"):
            Server(studies, port=port)


def test_a_private_server_is_closed_to_other_users_of_the_machine(studies, certificate, monkeypatch):
    monkeypatch.setenv("AEGA_TLS_CA", str(certificate.cert))  # meant for another server
    with open_private_client(studies) as client:
        assert client.study_names() == []
        with pytest.raises(PermissionError):
            list_study_names(client._connection.address, tls_ca="")


def get_http_status(url):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as reply:
            return reply.status
    except urllib.error.HTTPError as error:
        with error:
            return error.code


@pytest.mark.parametrize("host", ["127.0.0.1", "127.0.0.2", "localhost", "::1"])
def test_without_a_token_only_the_owner_has_access(studies, host):
    with Server(studies, host, 0) as server, Dashboard(studies, host, 0, Access()) as dashboard:
        assert list_study_names(server.address) == []
        assert get_http_status(f"{dashboard.url}/data/studies") == 200
    access = Access(owner_uid=OTHER_UID)
    with Server(studies, host, 0, access) as server, Dashboard(studies, host, 0, access) as dashboard:
        with pytest.raises(PermissionError, match="another user"):
            list_study_names(server.address)
        assert get_http_status(dashboard.url) == get_http_status(f"{dashboard.url}/data/studies") == 403


def test_another_user_is_refused_every_call_but_the_health_check(studies):
    with (
        Server(studies, port=0, access=Access(owner_uid=OTHER_UID)) as server,
        grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel,
    ):
        codes = {channel.unary_stream(path)(b"").code() for path in PROTECTED_METHODS}
        reply = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
    assert codes == {grpc.StatusCode.UNAUTHENTICATED}
    assert reply.status == reply.SERVING


@pytest.mark.parametrize("options", [{"token": TOKEN}, {"insecure": True}])
def test_a_token_or_insecure_admits_another_user(studies, options):
    with Server(studies, port=0, access=Access(owner_uid=OTHER_UID, **options)) as server:
        assert list_study_names(server.address, token=options.get("token")) == []


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can start a process as another user")
def test_a_process_of_another_user_is_refused_by_default(server):
    script = (
        "import os, sys, encodings.idna; from aega_client import Client; "
        f"client = Client(sys.argv[1]); os.setuid({OTHER_UID}); client.study_names()"
    )
    result = subprocess.run([sys.executable, "-c", script, server.address], capture_output=True, text=True)
    assert "PermissionError: this server belongs to another user" in result.stderr


def test_a_closed_connection_has_no_owner():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        with socket.create_connection(listener.getsockname()) as client:
            endpoints = client.getsockname(), listener.getsockname()
            assert find_peer_uid(*endpoints) == os.geteuid()
        assert find_peer_uid(*endpoints) is None


def test_a_system_without_the_lookup_needs_a_token(studies, monkeypatch):
    monkeypatch.delattr(socket, "AF_NETLINK")
    with pytest.raises(ValueError, match=r"other users of this machine .*AEGA_TOKEN"):
        Server(studies, port=0)
    with open_private_client(studies) as client:
        assert client.study_names() == []
