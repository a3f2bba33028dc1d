// The data with the curves and error bands of some fits, and their residuals below.

// The band's half-width, in standard errors.
const BAND_ERROR_COUNT = 2;

function buildFitFigure({ fit, optima, figures }, ranks, axisIndex) {
  const { x, axis } = fit.axes[axisIndex];
  const order = [...x.keys()].filter((index) => x[index] !== null).sort((a, b) => x[a] - x[b]);
  const sortByX = (values) => order.map((index) => values[index]);
  const buildTrace = (rank) => ({ type: "scatter", x: sortByX(x), name: `fit ${rank + 1}`, legendgroup: String(rank), marker: { color: optima[rank].color, size: 5 } });
  const [bands, curves, residuals] = [[], [], []];
  for (const rank of ranks.filter((rank) => rank < fit.residuals.length)) {
    const trace = buildTrace(rank);
    residuals.push({ ...trace, mode: "markers", y: sortByX(fit.residuals[rank]), yaxis: "y2", showlegend: !fit.data });
    if (!fit.curves[rank]) continue;
    const [y, errors] = [sortByX(fit.curves[rank]), fit.errors[rank] && sortByX(fit.errors[rank])];
    // Where several series share the axis, one x has several y, and a line would zigzag between them.
    if (y.some((value, index) => index && trace.x[index] === trace.x[index - 1] && Math.abs(value - y[index - 1]) > 1e-9 * Math.abs(value))) {
      const errorBars = errors && { array: errors.map((error) => BAND_ERROR_COUNT * error), color: trace.marker.color, thickness: 1, width: 0 };
      curves.push({ ...trace, mode: "markers", y, marker: { ...trace.marker, symbol: "circle-open", size: 10 }, error_y: errorBars ?? undefined });
      continue;
    }
    curves.push({ ...trace, mode: "lines", y, line: { color: trace.marker.color, width: 2 } });
    if (errors) bands.push(buildBandTrace(trace, y, errors));
  }
  const data = fit.data ? [{ type: "scatter", mode: "markers", name: "data", x, y: fit.data, marker: { color: "#1c2733", size: x.length > 200 ? 3 : 6 } }] : [];
  const buildYAxis = (text, domain) => ({ ...axis, type: "linear", dtick: undefined, title: { ...axis.title, text }, domain });
  const layout = {
    ...figures.blank.layout,
    height: fit.data ? 400 : 240,
    showlegend: true,
    xaxis: { ...axis, anchor: "y2" },
    yaxis: { ...buildYAxis("data and fit", [0.36, 1]), visible: Boolean(fit.data) },
    yaxis2: { ...buildYAxis("residual", [0, fit.data ? 0.28 : 1]), zeroline: true, zerolinecolor: "#94a3b8" },
  };
  return { data: [...bands, ...curves, ...data, ...residuals], layout };
}

// A closed polygon: along the upper edge, and back along the lower.
function buildBandTrace(trace, y, errors) {
  const indices = [...y.keys()].filter((index) => errors[index] !== null);
  const getEdge = (sign) => indices.map((index) => y[index] + sign * BAND_ERROR_COUNT * errors[index]);
  const x = indices.map((index) => trace.x[index]);
  const shape = { x: [...x, ...x.toReversed()], y: [...getEdge(1), ...getEdge(-1).reverse()], fill: "toself", fillcolor: `${trace.marker.color}33` };
  return { ...trace, ...shape, name: `${trace.name} ± ${BAND_ERROR_COUNT} standard errors`, mode: "none", hoverinfo: "skip" };
}

function describeFit({ fit }, ranks) {
  const [drawn, omitted] = [true, false].map((isDrawn) => ranks.filter((rank) => rank < fit.residuals.length === isDrawn));
  const formatRanks = (someRanks) => someRanks.map((rank) => rank + 1).join(", ");
  const withoutBand = drawn.filter((rank) => fit.curves[rank] && !fit.errors[rank]);
  const pointCount = fit.residuals[0].length;
  return [
    "The ticked fits, or else the best. Residuals that follow a pattern show what the model lacks.",
    drawn.some((rank) => fit.errors[rank]) && "The band is the uncertainty of the curve, without the scatter of a new measurement.",
    withoutBand.length && `Fit ${formatRanks(withoutBand)} has no band, because its errors are unknown.`,
    omitted.length && `Fit ${formatRanks(omitted)} is not drawn: the page holds only the best ${fit.residuals.length} curves.`,
    pointCount < fit.residualCount && `${formatInteger(pointCount)} of ${formatInteger(fit.residualCount)} points are drawn.`,
  ].filter(Boolean).join(" ");
}
