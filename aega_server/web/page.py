"""The one HTML page: a report if a study's data is embedded, otherwise the dashboard."""

import base64
import hashlib
import json
import os
from collections.abc import Mapping
from importlib.resources import files
from string import Template
from typing import Any

from aega_core.estimates.readable import ReadableStudy
from aega_core.estimates.tolerances import Scatter
from aega_core.storage.atomic import open_atomic
from aega_server.web.plots import import_plotly
from aega_server.web.view import build_view

_SCRIPTS = (
    "dom.js",
    "format.js",
    "address.js",
    "table.js",
    "quantities.js",
    "legend.js",
    "filters.js",
    "comparison.js",
    "charts.js",
    "fits.js",
    "front.js",
    "summary.js",
    "tracking.js",
    "study.js",
    "live.js",
    "start.js",
)


def write_report(
    study: ReadableStudy,
    path: str | os.PathLike[str],
    *,
    name: str = "Study",
    tolerance: float | None = None,
    scatter: Scatter | None = None,
    constraints: Mapping[str, str] | None = None,
    absolute_sigma: bool | None = None,
) -> None:
    """Write one self-contained HTML file about an `Optimizer` or a remote study.

    Args:
        name: the page's heading.
        tolerance: as in `aega_core.estimates.peak_widths`.
        scatter: as in `aega_core.estimates.yields`. The default is that of a stored study's file.
        constraints: as in `yields`. The default is the study's `specification`, or else its constraints.
        absolute_sigma: as in `aega_core.estimates.fit_statistics`. The default is the study's setting.

    Raises:
        ImportError: Plotly is not installed.
    """
    import_plotly()  # fail before the estimates are computed
    content = render_page(
        build_view(
            study,
            name,
            tolerance=tolerance,
            scatter=scatter,
            constraints=constraints,
            absolute_sigma=absolute_sigma,
        )
    )
    with open_atomic(path) as file:
        file.write(content)


def render_page(view: dict[str, Any] | None) -> bytes:
    """The page, under a policy that lets its own two scripts run and loads nothing from elsewhere."""
    plotly, script = import_plotly().offline.get_plotlyjs(), "\n".join(map(_read_static_file, _SCRIPTS))
    policy = (
        f"default-src 'none'; script-src {_compute_csp_hash(plotly)} {_compute_csp_hash(script)}; "
        "style-src 'unsafe-inline'; img-src data: blob:; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'"
    )
    parts = {"policy": policy, "style": _read_static_file("page.css"), "plotly": plotly, "script": script}
    return Template(_read_static_file("page.html")).substitute(parts, data=to_json(view)).encode()


def to_json(data: Any) -> str:
    """JSON that cannot end the script element that holds it."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _read_static_file(name: str) -> str:
    return files("aega_server.web").joinpath("static", name).read_text(encoding="utf-8")


def _compute_csp_hash(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
