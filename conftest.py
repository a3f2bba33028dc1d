"""What holds for every test and doctest."""

import os
import shutil
import signal

import pytest


def pytest_addoption(parser):
    parser.addoption(
        "--shift-seeds", type=int, default=0, metavar="N", help="add N to the seed of every study"
    )


@pytest.fixture(scope="session", autouse=True)
def shifted_seeds(request):
    """A test of the search should hold for nearly any seed. This shifts those of studies in this process."""
    from aega_core.study import dispatcher

    shift, create_generator = request.config.getoption("--shift-seeds"), dispatcher.create_generator
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            dispatcher,
            "create_generator",
            lambda seed, size: create_generator(seed if seed is None else seed + shift, size),
        )
        yield


def pytest_configure():
    # A shell starts background jobs with Ctrl-C ignored, and the tests that send it would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    for item in items:
        for mark in item.iter_markers("needs_program"):
            if not shutil.which(mark.args[0]):
                reason = f"{mark.args[0]} is missing: install the Debian package {mark.kwargs['package']}"
                item.add_marker(pytest.mark.skip(reason=reason))


def _fail_if_skipped(report):
    """In CI every tool is installed, so a skipped test there is a failed one."""
    if os.environ.get("CI") == "true" and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"No test may be skipped when CI=true. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped((yield))
