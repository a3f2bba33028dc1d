import http.client
import json
import socket
import ssl
from base64 import b64encode
from urllib.parse import urlsplit

import pytest

from aega_server.rpc.access import Access
from aega_server.web.dashboard import Dashboard

TOKEN = "a-token:with-a-colon"
PATHS = ["/", "/data/studies", "/data/study?name=bowl", "/data/workers?name=bowl"]


@pytest.fixture
def bowl(studies):
    return studies.create_study("bowl", [(-1, 1), (-1, 1)], direction="minimize", budget=100)


@pytest.fixture
def dashboard(studies):
    with Dashboard(studies, "127.0.0.1", 0, Access()) as running:
        yield running


@pytest.fixture
def secure_dashboard(studies, certificate, tmp_path):
    (tmp_path / "token").write_text(TOKEN)
    access = Access.load(token_file=tmp_path / "token", tls_cert=certificate.cert, tls_key=certificate.key)
    with Dashboard(studies, "127.0.0.1", 0, access) as running:
        yield running


def send_request(dashboard, path, headers=None, method="GET", certificate=None):
    address = urlsplit(dashboard.url).netloc
    if certificate:
        context = ssl.create_default_context(cafile=certificate.cert)
        connection = http.client.HTTPSConnection(address, context=context, timeout=20)
    else:
        connection = http.client.HTTPConnection(address, timeout=60)
    try:
        connection.request(method, path, headers=headers or {})
        reply = connection.getresponse()
        return reply.status, reply.read(), reply.headers
    finally:
        connection.close()


def test_the_page_follows_studies_and_workers_as_they_change(open_url, studies, tmp_path):
    name = "<i>a/b</i> & #c?=%20"
    study = studies.create_study(name, [(-1, 1), (-1, 1)], direction="minimize", budget=100)
    with Dashboard(studies, "127.0.0.1", 0, Access()) as dashboard:
        page = open_url(dashboard.url)
        assert page.inner_text("#workers") == "None at the moment."
        study.lease_points(3, "<b>node7</b>")
        page.get_by_role("link", name=name).first.click()
        page.wait_for_selector("#optima-note:text('No evaluations yet')")
        assert page.inner_text("#name") == name
        assert page.locator("#workers td").all_inner_texts()[:3] == ["<b>node7</b>", name, "3"]

        study.add([[0.5, 0.25], [0, 1]], [7.5, 9])
        page.wait_for_selector("#best:text-is('7.5')")
        page.wait_for_function("() => document.querySelectorAll('#chart-map .point').length >= 3")

        page.click("#back")
        page.wait_for_selector("#studies td:text-is('running')")
    page.wait_for_selector("#error:has-text('does not answer')")


def test_a_browser_gets_in_with_the_token_as_its_password(open_in_new_context, secure_dashboard, bowl):
    credentials = {"username": "anyone", "password": TOKEN}
    page = open_in_new_context(
        f"{secure_dashboard.url}/#study=bowl", http_credentials=credentials, ignore_https_errors=True
    )
    assert page.inner_text("#name") == "bowl"


@pytest.mark.parametrize("path", PATHS)
def test_every_path_needs_the_token(secure_dashboard, bowl, certificate, path):
    def get_status(authorization):
        return send_request(
            secure_dashboard, path, {"Authorization": authorization}, certificate=certificate
        )[0]

    for wrong in (
        "",
        "Bearer ",
        "Bearer wrong",
        "Bearer é",
        "Basic ***é",
        f"Basic {b64encode(b':no').decode()}",
    ):
        assert get_status(wrong) == 401
    assert (
        get_status(f"Bearer {TOKEN}")
        == get_status(f"Basic {b64encode(f'me:{TOKEN}'.encode()).decode()}")
        == 200
    )


def test_tls_is_not_optional_and_a_silent_peer_holds_up_no_one(secure_dashboard, certificate):
    assert secure_dashboard.url.startswith("https://127.0.0.1:")
    with socket.create_connection(("127.0.0.1", urlsplit(secure_dashboard.url).port)):
        with pytest.raises((OSError, http.client.HTTPException)):
            send_request(secure_dashboard, "/")
        assert send_request(secure_dashboard, "/", certificate=certificate)[0] == 401


def test_a_network_address_is_refused_without_tls_and_a_token(studies):
    with pytest.raises(ValueError, match="insecure"):
        Dashboard(studies, "0.0.0.0", 0, Access())


@pytest.mark.parametrize(
    ("host", "status"),
    [("localhost:9", 200), ("[::1]:9", 200), ("other.example", 403), ("[", 403), ("", 403)],
)
def test_without_a_token_only_loopback_names_are_answered(dashboard, host, status):
    assert send_request(dashboard, "/data/studies", {"Host": host})[0] == status


def test_a_taken_port_is_named(studies, dashboard):
    port = urlsplit(dashboard.url).port
    with pytest.raises(OSError, match=f"cannot listen on 127.0.0.1 port {port}"):
        Dashboard(studies, "127.0.0.1", port, Access())


def test_it_only_reads_and_only_what_exists(dashboard, bowl):
    assert {send_request(dashboard, PATHS[2], method=method)[0] for method in ("POST", "PUT", "DELETE")} == {
        501
    }
    assert send_request(dashboard, "/page.py")[0] == 404
    status, body, headers = send_request(dashboard, "/data/study?name=<b>")
    assert (status, headers.get_content_type()) == (404, "text/plain")
    assert b"no study '<b>'" in body


def test_an_unchanged_study_is_not_sent_again_but_its_namesake_is(dashboard, studies, bowl):
    known = {"If-None-Match": send_request(dashboard, PATHS[2])[2]["ETag"]}
    assert send_request(dashboard, PATHS[2], known)[:2] == (304, b"")
    studies.delete_study("bowl")
    studies.create_study("bowl", {"other": (0, 1)}, direction="minimize", budget=100)
    assert json.loads(send_request(dashboard, PATHS[2], known)[1])["variables"][0]["name"] == "other"


def test_aega_serve_starts_it(serve):
    line = serve("--dashboard", 0).process.stdout.readline()
    connection = http.client.HTTPConnection(urlsplit(line.split()[-1]).netloc, timeout=60)
    connection.request("GET", "/data/studies")
    assert connection.getresponse().read() == b"[]"
    connection.close()
