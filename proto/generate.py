"""Write the Python code for the proto, or with --check, fail if the shipped code differs."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

PROTO = Path(__file__).resolve().parent
PACKAGE = "aega_client.generated"
TARGET = PROTO.parent / "clients/python" / PACKAGE.replace(".", "/")


def generate_files() -> dict[Path, str]:
    """Each file's text, importing from our package instead of a top-level `aega.v1`."""
    with tempfile.TemporaryDirectory() as directory:
        outputs = [f"--{kind}_out={directory}" for kind in ("python", "pyi", "grpc_python")]
        protoc = [sys.executable, "-m", "grpc_tools.protoc", "-I.", *outputs, "aega/v1/study_service.proto"]
        subprocess.run(protoc, cwd=PROTO, check=True)
        return {
            TARGET / file.name: file.read_text()
            .replace("from aega.v1 import", f"from {PACKAGE} import")
            .replace("'aega.v1.study_service_pb2'", f"'{PACKAGE}.study_service_pb2'")
            for file in Path(directory, "aega/v1").iterdir()
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    check = parser.parse_args().check
    for path, text in generate_files().items():
        if not check:
            path.write_text(text)
        elif not path.exists() or path.read_text() != text:
            sys.exit(f"{path} does not match the proto: run `make proto`")


if __name__ == "__main__":
    main()
