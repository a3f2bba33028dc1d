"""A Python function in processes of its own: it runs in parallel, and may crash or hang."""

import json
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aega_client.errors import EvaluationFailed, NoAnswer
from aega_client.program.answer import Answer, AnswerFormat
from aega_client.program.cases import Cases, evaluate_cases
from aega_client.program.dependencies import find_dependencies, find_module_files
from aega_client.program.error_output import append_error_output
from aega_client.program.evaluator import Evaluator
from aega_client.program.fingerprint import Fingerprint, compute_fingerprint
from aega_client.program.inputs import PathLike
from aega_client.program.persistent_process import PersistentProcess
from aega_client.program.placeholders import get_run_environment
from aega_client.program.processes import validate_timeout
from aega_core.study.answers import STANDARD_ERROR
from aega_core.study.settings import Settings

# Run by its path, so that it need not import gRPC along with this package.
_HOST_SCRIPT = Path(__file__).with_name("objective_host.py")


class Objective(Evaluator):
    """Calls a Python function in one long-lived process per calling thread.

    The function takes a dict of params, or the variables by name. It returns the value,
    `(value, constraints)`, or a dict with these two keys.

    Args:
        reference: "model.py:function" or "package.module:function".
        folder: where the file or the module is, and where the function runs.
        constraints, timeout: as for `Program`.
        cases: as for `Program`. Their entries join the params.
        settings: those of the study, in place of `constraints`. The function may then also return
            residuals or a dict of outputs.

    Raises:
        ValueError: the reference is malformed, or its file is missing.
        EvaluationFailed: from a call, on an exception, a crash, a timeout or a result that is no number.
    """

    def __init__(
        self,
        reference: str,
        *,
        folder: PathLike = ".",
        constraints: int = 0,
        timeout: float | None = None,
        settings: Settings | None = None,
        cases: Cases | None = None,
    ) -> None:
        module, _, function = reference.rpartition(":")
        self._reference, self._module, self._base_directory = reference, module, Path(folder).absolute()
        if not module or not function:
            raise ValueError(f'objective must look like "model.py:simulate", not {reference!r}')
        if module.endswith(".py") and not (self._base_directory / module).is_file():
            raise ValueError(f"objective names {self._base_directory / module}, which does not exist")
        self._command = [sys.executable, "-P", "-u", str(_HOST_SCRIPT), module, function]
        self._format = AnswerFormat(settings.constraints if settings else constraints)
        self._settings, self._timeout = settings, validate_timeout(timeout)
        self._loaded_files: list[Path] = []
        super().__init__(cases)

    def check(self, params: Mapping[str, Any]) -> None:
        """Load the function without calling it, and raise a ValueError if it cannot take such params."""
        with self._borrow_process(self._create_process) as process:
            try:
                reply = self._send_request(process, "check", params, next(iter(self.cases), None))
            except EvaluationFailed as failure:
                reply = {"error": append_error_output(failure, process.stderr)}
        if "error" in reply:
            raise ValueError(f"objective {self._reference}: {reply['error']}")
        self._loaded_files = list(map(Path, reply["loaded_files"]))

    def fingerprint(self) -> Fingerprint:
        """As for `Program`."""
        settings = {"objective": self._reference, "cases": self.cases}
        return compute_fingerprint(settings, self.find_source_files(), self._base_directory, None)

    def find_source_files(self) -> list[Path]:
        """Return the user's own modules and, after `check`, the data files that importing them reads."""
        if self._module.endswith(".py"):
            paths = [self._base_directory / self._module, *self._loaded_files]
        else:
            paths = [*find_module_files(self._base_directory, self._module), *self._loaded_files]
        modules = [path for path in paths if path.suffix == ".py"]
        return paths + find_dependencies(modules, [self._base_directory], code_only=True)

    def __call__(self, params: Mapping[str, Any]) -> Answer:
        def evaluate_case(case: str | None) -> Answer:
            started_at, reply = time.monotonic(), dict[str, Any]()
            with self._borrow_process(self._create_process) as process:
                try:
                    reply = self._send_request(process, "call", params, case)
                    answer: Answer | EvaluationFailed = self._parse_reply(reply)
                except EvaluationFailed as failure:
                    answer = append_error_output(failure, process.stderr)
            if reply.get("may_be_interrupted", True):
                self._hold_answer(time.monotonic() - started_at)
            if isinstance(answer, EvaluationFailed):
                raise answer
            return answer

        key = "residuals" if self._settings and self._settings.residuals else "value"
        return evaluate_cases(self.cases, key, evaluate_case) if self.cases else evaluate_case(None)

    def _send_request(
        self, process: PersistentProcess, action: str, params: Mapping[str, Any], case: str | None
    ) -> dict[str, Any]:
        variables = get_run_environment(self._get_fields(params, case))
        request = json.dumps([variables, action, {**params, **self.cases.get(case or "", {})}])
        timeout = self._timeout if action == "call" else None
        return dict(json.loads(process.request_answer(request, bool, timeout)[0]))

    def _create_process(self) -> PersistentProcess:
        stderr = self._create_run_directory() / "stderr.txt"
        return PersistentProcess(self._processes, self._command, self._base_directory, stderr)

    def _parse_reply(self, reply: dict[str, Any]) -> Answer:
        if "error" in reply:
            raise EvaluationFailed(reply["error"])
        returned: Answer = reply["returned"]
        if isinstance(returned, dict) and returned.get("value", 0) is None:
            raise NoAnswer(str(returned.get("reason") or "the answer's value is None"))
        if self._settings and (self._settings.formulas or self._settings.residuals):
            return returned
        fields = _to_fields(returned)
        answer = self._format.parse_json(fields)
        has_outputs = self._settings and fields.keys() - {"value", "constraints"}
        if not has_outputs and STANDARD_ERROR not in fields:
            return answer
        parts = answer if isinstance(answer, tuple) else [answer]
        return fields | dict(zip(("value", "constraints"), parts, strict=False))


def _to_fields(returned: Any) -> dict[str, Any]:
    """Return any answer with a plain value in the form of a program's JSON answer."""
    match returned:
        case dict():
            return returned
        case [value, dict() as outputs]:
            return {**outputs, "value": value}
        case [dict() as outputs, constraints]:
            return {**outputs, "constraints": constraints}
        case [value, constraints] | [value, *constraints]:
            return {"value": value, "constraints": constraints}
    return {"value": returned}
