"""The Node.js, C++ and Java workers, build_worker as their READMEs say, against a real server."""

import functools
import os
import re
import shutil
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import numpy as np
import pytest

from aega_client import Client
from aega_core import Real

ROOT = Path(__file__).parents[2]
# Per language: the file that a user fills in, and a command that succeeds if the toolchain is there.
LANGUAGES = {
    "node": ("evaluate.js", "command -v node && command -v npm"),
    "cpp": ("evaluate.cc", "command -v cmake && command -v grpc_cpp_plugin && pkg-config grpc++ protobuf"),
    "java": (
        "src/Simulator.java",
        "command -v javac && command -v grpc_java_plugin && ls /usr/share/java/grpc-netty.jar"
        " /usr/share/java/netty-tcnative.jar",
    ),
}
# These runs are too short for the optimising compiler to pay.
QUICK_JAVA = {"JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"}
TIMEOUT_SECONDS = 120  # only a failing test waits this long

# The first test of a language also builds its worker.
pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]
each_language = pytest.mark.parametrize("language", LANGUAGES)


@pytest.fixture(scope="module")
def get_worker_command(tmp_path_factory):
    """A function that builds a worker, as shipped or with our simulator, and returns its command."""
    root = tmp_path_factory.mktemp("workers")
    shutil.copytree(ROOT / "proto", root / "proto")

    @functools.cache
    def build_worker(language, shipped):
        file, probe = LANGUAGES[language]
        if subprocess.run(probe, shell=True, capture_output=True).returncode:
            pytest.skip(f"the {language} toolchain is missing (see clients/{language}/README.md): {probe}")
        source, directory = ROOT / "clients" / language, root / "clients" / language
        steps, usage = re.findall(r"```sh\n(.*?)```", (source / "README.md").read_text(), re.DOTALL)
        if not directory.exists():
            shutil.copytree(source, directory, ignore=shutil.ignore_patterns("build", "node_modules"))
        simulator = source / file if shipped else Path(__file__).with_name("simulators") / Path(file).name
        shutil.copyfile(simulator, directory / file)
        if not (directory / "node_modules").exists():
            result = subprocess.run(
                ["sh", "-ec", steps],
                cwd=directory,
                env=os.environ | QUICK_JAVA,
                capture_output=True,
                text=True,
            )
            assert result.returncode == 0, result.stdout + result.stderr
        copy = shutil.copytree(directory, directory.with_name(f"{language}-{shipped}"))
        return [
            copy / argument if (copy / argument).is_file() else argument for argument in usage.split()[:-2]
        ]

    return build_worker


@pytest.fixture
def start_worker(get_worker_command, tmp_path):
    """Starts workers. Our simulator blocks while the file `hold` exists, and throws if x < 0.

    From x = 10 it gives outputs alone, from 20 residuals, from 30 NaN residuals and from 40 a NaN in an
    output. From 50 it fails with the token that it can see, and from 60 it reads variables by name. From
    70 it needs the file `licence`, which it deletes in its fifth call.
    """
    started = []

    def worker(language, address, *flags, shipped=False, **variables):
        command = [*get_worker_command(language, shipped), address, "study", *flags]
        environment = os.environ | QUICK_JAVA | variables
        with (tmp_path / "log").open("a") as log_file:
            started.append(subprocess.Popen(command, cwd=tmp_path, env=environment, stderr=log_file))
        return started[-1]

    yield worker
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def hold_file(tmp_path):
    (tmp_path / "hold").touch()
    return tmp_path / "hold"


@pytest.fixture
def read_log(tmp_path):
    return functools.partial((tmp_path / "log").read_text, errors="replace")


def create_study(client, low=0, high=2, budget=5):
    return client.create_study(
        "study", [(low, high)], direction="minimize", budget=budget, constraints=2, seed=1
    )


@each_language
def test_the_shipped_worker_solves_himmelblau(language, start_worker, server, client, read_log):
    study = client.create_study("study", [(-6, 6)] * 2, direction="minimize", budget=30, seed=1)
    assert start_worker(language, server.address, shipped=True).wait(TIMEOUT_SECONDS) == 0, read_log()
    history = study.history()
    x, y = history.x.T
    assert study.done
    assert history.values == pytest.approx((x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2)


def test_all_languages_share_one_study_and_report_constraints_and_failures(
    start_worker, server, client, hold_file, wait_for
):
    study = create_study(client, low=-1, budget=60)
    workers = [start_worker(language, server.address) for language in LANGUAGES]
    wait_for(lambda: study.pending == 3)
    assert {worker.name.split("@")[0] for worker in study.workers() if worker.points} == set(LANGUAGES)
    hold_file.unlink()
    assert [worker.wait(TIMEOUT_SECONDS) for worker in workers] == [0, 0, 0]
    history = study.history()
    x, is_valid = history.x[:, 0], history.x[:, 0] >= 0
    assert study.evaluations == len(x) == 60
    np.testing.assert_array_equal(history.values[is_valid], x[is_valid] / 3)
    np.testing.assert_array_equal(history.constraints[is_valid], np.c_[x - 1, -x][is_valid])
    assert sorted(history.reasons) == np.flatnonzero(~is_valid).tolist() != []


@each_language
def test_it_stops_and_shows_why_if_its_first_evaluations_all_fail(
    language, start_worker, server, client, read_log
):
    study = create_study(client, low=-2, high=-1, budget=100)
    assert start_worker(language, server.address).wait(TIMEOUT_SECONDS) == 1
    assert re.search("first 10 evaluations all failed: .*mesh collapsed", read_log())
    assert ["mesh collapsed" in reason for reason in study.history().reasons.values()] == [True] * 10


@each_language
def test_it_sends_outputs_and_residuals_and_learns_what_a_formula_misses(
    language, start_worker, server, client, read_log
):
    def run(low, status=0, budget=3, **options):
        study = client.create_study("study", [(low, low + 2)], direction="minimize", budget=budget, **options)
        assert start_worker(language, server.address).wait(TIMEOUT_SECONDS) == status, read_log()
        history = study.history()
        client.delete_study("study")
        return history, history.x[:, 0]

    history, x = run(10, value="4 * area", constraints={"stiff": "max(modes) >= 21"})
    assert history.values.tolist() == (2 * x).tolist()
    assert np.sign(history.constraints[:, 0]).tolist() == np.sign(21 - 2 * x).tolist()
    assert np.stack(history.outputs["modes"]).tolist() == np.c_[x, 2 * x].tolist()
    history, x = run(20, residuals=2)
    assert history.residuals.tolist() == [[point - 21, 1] for point in x]
    run(10, status=1, budget=100, value="volume")
    assert re.search("first 10 evaluations all failed: .*volume", read_log())


@each_language
@pytest.mark.parametrize(("low", "options"), [(30, {"residuals": 2}), (40, {"value": "sum(modes)"})])
def test_null_or_nan_is_a_failure_and_never_zero(language, low, options, start_worker, server, client):
    study = client.create_study("study", [(low, low + 2)], direction="minimize", budget=3, **options)
    assert start_worker(language, server.address).wait(TIMEOUT_SECONDS) == 1
    assert study.history().failed.tolist() == [True] * 3
    assert not study.optima()


@each_language
def test_it_reads_a_vector_by_name_and_sends_standard_errors(
    language, start_worker, server, client, read_log
):
    space = {"a": Real(60, 62), "t": Real(0, 1, size=3), "b": Real(5, 6)}
    study = client.create_study("study", space, direction="minimize", budget=3)
    assert start_worker(language, server.address).wait(TIMEOUT_SECONDS) == 0, read_log()
    history = study.history()
    assert history.values == pytest.approx(history.x[:, 0] + 10 * history.x[:, 1:4].sum(axis=1))
    assert history.outputs["standard_error"].tolist() == [0.25] * 3


@each_language
def test_a_lost_licence_stops_it_and_costs_no_budget(
    language, start_worker, server, client, read_log, tmp_path
):
    study = client.create_study("study", [(70, 72)], direction="minimize", budget=200)
    (tmp_path / "licence").touch()
    assert start_worker(language, server.address).wait(TIMEOUT_SECONDS) == 1
    assert re.search("stopped working.*licence expired", read_log(), re.DOTALL)
    assert (study.evaluations, study.progress().failed) == (5, 0)


@each_language
def test_it_says_so_when_its_study_is_revised(
    language, start_worker, server, client, hold_file, read_log, wait_for
):
    study = create_study(client)
    worker = start_worker(language, server.address)
    wait_for(lambda: study.pending)
    study.revised(budget=7, within=1)
    hold_file.unlink()
    assert worker.wait(TIMEOUT_SECONDS) == 1
    assert "was revised" in read_log()


@each_language
def test_the_token_reaches_neither_a_proxy_nor_the_store(language, start_worker, serve, tmp_path):
    (token := tmp_path / "token").write_text("open-sesame")
    server = serve("--token-file", token)
    with Client(server.address, token_file=token) as client, socket.create_server(("127.0.0.1", 0)) as proxy:
        study, port = create_study(client, low=50, high=52, budget=1), proxy.getsockname()[1]
        variables = dict.fromkeys(["grpc_proxy", "https_proxy", "http_proxy"], f"http://127.0.0.1:{port}")
        variables |= {"no_proxy": "", "no_grpc_proxy": "", "GRPC_PROXY_EXP": f"127.0.0.1:{port}"}
        start_worker(language, server.address, AEGA_TOKEN="open-sesame", **variables).wait(TIMEOUT_SECONDS)
        (reason,) = study.history().reasons.values()
        assert "child saw" in reason
        assert "sesame" not in reason
        proxy.setblocking(False)
        with pytest.raises(BlockingIOError):
            proxy.accept()


@each_language
def test_it_waits_while_another_worker_holds_the_last_point(language, start_worker, server, client, wait_for):
    study = create_study(client, budget=2)
    batch = study.ask(1)
    worker = start_worker(language, server.address)
    wait_for(lambda: study.evaluations == 1)
    with pytest.raises(subprocess.TimeoutExpired):
        worker.wait(0.5)
    study.tell(batch.ids, [None])
    assert worker.wait(TIMEOUT_SECONDS) == 0


@each_language
def test_it_keeps_its_lease_and_then_its_result_through_a_restart(
    language, start_worker, serve, hold_file, read_log, wait_for
):
    server = serve("--lease", 3)
    with Client(server.address) as client:
        study = create_study(client, budget=1)
        worker = start_worker(language, server.address)
        wait_for(lambda: study.pending)
        time.sleep(3.5)  # longer than the lease
        assert len(study.ask(1)) == 0
        server.kill()
        hold_file.unlink()
        wait_for(lambda: "Retrying" in read_log())
        hold_file.touch()  # a second evaluation would never end
        server.start()
        assert worker.wait(TIMEOUT_SECONDS) == 0, read_log()
        assert np.isfinite(study.history().values).tolist() == [True]


class LossyProxy(grpc.GenericRpcHandler):
    """Passes calls on to a server, and turns its first replies to Ask and to Tell into errors."""

    def __init__(self, channel):
        codes = ("UNKNOWN", "UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED")
        self.channel, self.faults = channel, {"Ask": list(codes), "Tell": list(codes)}

    def service(self, call):
        def forward(request, context):
            reply = self.channel.unary_unary(call.method)(request)
            if faults := self.faults.get(call.method.split("/")[-1]):
                context.abort(grpc.StatusCode[faults.pop()], "the reply was lost")
            return reply

        return grpc.unary_unary_rpc_method_handler(forward)


@each_language
def test_it_repeats_a_call_whose_reply_is_lost(language, start_worker, server, client, read_log):
    study = create_study(client, budget=1)
    with grpc.insecure_channel(server.address) as channel, ThreadPoolExecutor(2) as threads:
        lossy = LossyProxy(channel)
        proxy = grpc.server(threads, [lossy])
        port = proxy.add_insecure_port("127.0.0.1:0")
        proxy.start()
        try:
            assert start_worker(language, f"127.0.0.1:{port}").wait(TIMEOUT_SECONDS) == 0, read_log()
        finally:
            proxy.stop(None).wait()
    assert lossy.faults == {"Ask": [], "Tell": []}
    assert study.evaluations == 1


@each_language
def test_it_needs_the_token_and_tls(language, start_worker, serve, certificate, tmp_path, read_log):
    (token := tmp_path / "token").write_text("open-sesame\r\n")
    server = serve("--tls-cert", certificate.cert, "--tls-key", certificate.key, "--token-file", token)
    with Client(server.address, token_file=token, tls_ca=certificate.cert) as client:
        study = create_study(client)
        tls = {"AEGA_TLS_CA": certificate.cert}
        assert (
            start_worker(language, server.address, AEGA_TOKEN="shut-sesame", **tls).wait(TIMEOUT_SECONDS) == 1
        )
        assert "token" in read_log()
        other = tmp_path / "other.pem"
        request = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=localhost -keyout /dev/null -out"
        subprocess.run([*request.split(), other], check=True, capture_output=True)
        assert (
            start_worker(language, server.address, AEGA_TOKEN="open-sesame", AEGA_TLS_CA=other).wait(
                TIMEOUT_SECONDS
            )
            == 1
        )
        assert (
            start_worker(language, server.address, AEGA_TOKEN_FILE=token, **tls).wait(TIMEOUT_SECONDS) == 0
        ), read_log()
        assert study.done
        assert "sesame" not in read_log()


def test_node_refuses_a_certificate_for_another_ip_address(start_worker, serve, certificate, read_log):
    server = serve("--host", "127.0.0.2", "--tls-cert", certificate.cert, "--tls-key", certificate.key)
    assert start_worker("node", server.address, AEGA_TLS_CA=certificate.cert).wait(TIMEOUT_SECONDS) == 1
    assert "127.0.0.2 is not in the cert's list" in read_log()


@each_language
def test_an_address_not_known_as_loopback_needs_the_insecure_flag(
    language, start_worker, server, client, read_log
):
    study, dns_address = create_study(client), f"dns:///{server.address}"
    assert start_worker(language, dns_address).wait(TIMEOUT_SECONDS) == 1
    assert "--insecure" in read_log()
    assert start_worker(language, dns_address, "--insecure").wait(TIMEOUT_SECONDS) == 0, read_log()
    assert study.done


@each_language
def test_a_wrong_address_is_an_error_and_not_an_outage(language, start_worker, read_log):
    with socket.socket() as unused_socket:
        unused_socket.bind(("127.0.0.1", 0))
        assert (
            start_worker(language, f"127.0.0.1:{unused_socket.getsockname()[1]}").wait(TIMEOUT_SECONDS) == 1
        )
    assert re.search("^Error: .*refused", read_log(), re.IGNORECASE | re.MULTILINE)
