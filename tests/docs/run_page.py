"""Run a Markdown page's examples, top to bottom, in the current directory: `python run_page.py PAGE`.

The words after a fence's backticks decide what happens to the block:

    python          runs, in the namespace of the page's earlier blocks (as a doctest if it has >>>)
    sh              runs, and must exit with 0
    sh background   starts, and the page goes on once it has printed a line
    ANY file=NAME   is written to that file
    ANY norun       is left alone, as are all other languages; Python must still compile
"""

import contextlib
import doctest
import os
import re
import signal
import socket
import subprocess
import sys
import textwrap
import types
from pathlib import Path

FENCE = re.compile(r"^( *)```([^\n]*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
BASH = ["bash", "-euo", "pipefail", "-c"]


def substitute_free_ports(text):
    with socket.create_server(("127.0.0.1", 0)) as grpc, socket.create_server(("127.0.0.1", 0)) as web:
        ports = {"50051": str(grpc.getsockname()[1]), "8080": str(web.getsockname()[1])}
    return re.sub(r"(?<![\d.])(50051|8080)\b", lambda port: ports[port[0]], text)


@contextlib.contextmanager
def run_in_background(code):
    with subprocess.Popen([*BASH, code], stdout=subprocess.PIPE, start_new_session=True) as process:
        try:
            assert process.stdout.readline(), "the background block ended without printing a line"
            yield
        finally:
            os.killpg(process.pid, signal.SIGTERM)


def run_python(code, location, namespace):
    if ">>>" not in code:
        exec(compile(code, location, "exec"), namespace)
        return
    test = doctest.DocTestParser().get_doctest(code, {}, location, None, 0)
    test.globs = namespace
    assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test, clear_globs=False).failed


def run_page(page, namespace):
    text = substitute_free_ports(page.read_text(encoding="utf-8"))
    with contextlib.ExitStack() as background_processes:
        for fence in FENCE.finditer(text):
            language, *flags = fence[2].split() or ["text"]
            code, location = (
                textwrap.dedent(fence[3]),
                f"{page.name}:{len(text[: fence.end(2)].splitlines())}",
            )
            print(f"--- {location}", file=sys.stderr, flush=True)
            assert language not in ("bash", "shell", "console", "py"), "use sh, python or text"
            match language, flags:
                case _, [flag] if flag.startswith("file="):
                    file = Path(flag.removeprefix("file="))
                    file.parent.mkdir(parents=True, exist_ok=True)
                    file.write_text(code, encoding="utf-8")
                    file.chmod(0o755 if code.startswith("#!") else 0o644)
                case "python", []:
                    run_python(code, location, namespace)
                case "python", ["norun"]:
                    compile(code, location, "exec")
                case "sh", []:
                    subprocess.run([*BASH, code], check=True)
                case "sh", ["background"]:
                    background_processes.enter_context(run_in_background(code))
                case _:
                    assert flags in ([], ["norun"]), f"unknown words on the fence: {flags}"


if __name__ == "__main__":
    # The examples get a main module without a file, as in a notebook.
    runner, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
    sys.path[0] = os.getcwd()
    run_page(Path(sys.argv[1]), vars(sys.modules["__main__"]))
