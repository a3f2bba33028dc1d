// Passes figures to Plotly. They come complete from the server, except for the map's axes and the selection.

const CHART_CONFIG = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
};
const SELECTION_TRACE = { type: "scatter", name: "selected", hoverinfo: "skip", showlegend: false };
const SELECTION_MARKER = { symbol: "circle-open", size: 30, color: "#111", line: { width: 2.5 } };

// The user's zoom is kept while `uirevision` stays the same.
function drawChart(name, figure, uirevision) {
  const layout = { ...structuredClone(figure.layout), uirevision };
  const container = getElement(`chart-${name}`);
  container.style.height = `${layout.height}px`;
  return Plotly.react(container, figure.data, layout, { ...CHART_CONFIG, displayModeBar: figure.data.length ? "hover" : false });
}

function buildMapFigure(view, [xColumn, yColumn], selected) {
  const { data, layout } = view.figures.map;
  if (!data.length) return view.figures.map;
  const { columns, axes } = view.map;
  const traces = data.map((trace, index) => ({ ...trace, x: columns[index][xColumn], y: columns[index][yColumn] }));
  if (selected) {
    const point = [...selected.x, selected.value];
    traces.push({ ...SELECTION_TRACE, mode: "markers", x: [point[xColumn]], y: [point[yColumn]], marker: SELECTION_MARKER });
  }
  return { data: traces, layout: { ...layout, xaxis: axes[xColumn], yaxis: axes[yColumn] } };
}

// Says how many results and optima the map shows over these columns, and why any are missing.
function describeMap({ counts, figures, map, variables, optima, objectives }, axisColumns) {
  if (!counts.results) return "";
  const [drawn, causes] = [{ results: 0, optima: 0 }, new Set()];
  figures.map.data.forEach(({ name }, index) => {
    const columns = map.columns[index];
    for (const row of columns[0].keys()) {
      const missing = axisColumns.find((column) => columns[column][row] === null);
      if (missing === undefined) drawn[name === "optimum" ? "optima" : "results"]++;
      else causes.add(variables[missing] ? `${variables[missing].name} is off` : "the run failed");
    }
  });
  const [total, noun] = [formatCount(counts.results, "result"), objectives.length ? "designs" : "optima"];
  const resultText = drawn.results === counts.results ? `All ${total}.` : `${counts.mapped < counts.results ? "A sample of " : ""}${formatInteger(drawn.results)} of ${total}.`;
  const optimumText = drawn.optima < optima.length ? `${formatInteger(drawn.optima)} of the ${formatInteger(optima.length)} ${noun}` : noun;
  return [resultText, optima.length && `Large dots are ${optimumText}.`, causes.size && `A point is not drawn where ${[...causes].sort().join(" or ")}.`].filter(Boolean).join(" ");
}

function buildParallelFigure(view, selected) {
  const { data, layout } = view.figures.parallel;
  if (!selected) return { data, layout };
  const line = { color: selected.color, width: 4 };
  const selection = { ...SELECTION_TRACE, mode: "lines+markers", connectgaps: true, y: selected.coordinates, line, marker: { size: 9 } };
  return { data: [...data.map((trace) => ({ ...trace, opacity: 0.3 })), selection], layout };
}

// Fills axis menus with `entries`. They follow `defaults` unless `isChosen` or one has the focus.
function setAxisMenus(ids, entries, defaults, isChosen) {
  ids.forEach((id, index) => {
    const menu = getElement(id);
    const isCurrent = String([...menu.options].map(({ text, value }) => [text, value])) === String(entries);
    if (isCurrent && (isChosen || document.activeElement === menu)) return;
    if (!isCurrent) setContent(id, ...entries.map(([text, value]) => new Option(text, value)));
    menu.value = defaults[index];
  });
}
