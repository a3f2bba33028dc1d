"""The `aega` command.

NumPy, gRPC and rich are imported lazily, so that help and usage errors appear at once.
"""

from typing import Any

import click

from aega_server.cli import (
    check,
    importing,
    init,
    manage,
    report,
    retry,
    rounds,
    run,
    serve,
    status,
    tables,
    terminal,
    work,
)


class _Commands(click.Group):
    """Reports errors in user input as a message, without a traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with terminal.log_to_stderr():
                return super().invoke(ctx)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(130)
        except BrokenPipeError:
            raise  # click ends quietly, as for `aega export | head`
        except (ValueError, OSError, ImportError) as error:
            message = str(error)
            if isinstance(error, OSError) and error.strerror:  # without Python's "[Errno 2]"
                message = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
            raise click.ClickException(terminal.escape_control_characters(message)) from None

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_Commands,
    commands=[
        init.init,
        check.check,
        run.run,
        serve.serve,
        manage.create,
        work.work,
        rounds.ask,
        rounds.tell,
        status.status,
        tables.optima,
        report.report,
        tables.export,
        importing.import_table,
        manage.list_studies,
        manage.extend,
        retry.retry,
        manage.backup,
        manage.delete,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 100},
)
@click.version_option(package_name="aega", prog_name="aega")
def main() -> None:
    """Find every good solution of a black-box problem.

    On one machine, `aega run study.toml` does it all. Across machines, use serve, create and work.
    """
