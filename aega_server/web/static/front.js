// A trade-off's front, with a color per family. Rows that the filters reject are faded.

function buildFrontFigure({ objectives, families, figures }, rows, filterBar, axisIndices, selected) {
  const [xObjective, yObjective] = axisIndices.map((index) => objectives[index]);
  const buildTrace = (members) => ({
    type: "scatter",
    mode: "markers",
    x: members.map((row) => row.values[xObjective.name]),
    y: members.map((row) => row.values[yObjective.name]),
    customdata: members.map((row) => [row.rank + 1]),
  });
  // Families often share one front, so each later one is drawn smaller, on top.
  const data = families.map(({ number, color }, index) => {
    const members = rows.filter((row) => row.family === number);
    const size = Math.max(5, Math.min(16, 5 + 3 * families.length) - 3 * index);
    const marker = { color, size, opacity: members.map((row) => (filterBar.accepts(row) ? 0.95 : 0.1)), line: { color: "white", width: 0.5 } };
    return { ...buildTrace(members), name: `family ${number}`, marker, hovertemplate: "design %{customdata[0]}: %{x:.5~g}, %{y:.5~g}" };
  });
  if (selected) data.push({ ...buildTrace([selected]), ...SELECTION_TRACE, marker: SELECTION_MARKER });
  return { data, layout: { ...figures.blank.layout, height: 380, showlegend: true, xaxis: xObjective.axis, yaxis: yObjective.axis } };
}

// Per family: what distinguishes it, its active constraints, and what the filters leave of it.
function showFamilies(view, rows, filterBar) {
  const items = view.families.map((family) => {
    const members = rows.filter((row) => row.family === family.number);
    const limits = members[0].at_limit.filter((name) => members.every((row) => row.at_limit.includes(name)));
    const unconvergedCount = members.filter((row) => !row.converged).length;
    const lines = [
      describeRemainder(view, members, filterBar),
      limits.length && `At limit throughout: ${limits.join(", ")}.`,
      unconvergedCount && `${formatInteger(unconvergedCount)} not converged.`,
    ];
    const features = createElement("b", {}, family.features.join(", "));
    return createElement("li", {}, createFamilyBadge(family), " ", features, ...lines.map((line) => line && createElement("p", {}, line)));
  });
  setContent("families", ...items);
}

function describeRemainder(view, members, filterBar) {
  const accepted = members.filter((row) => filterBar.accepts(row));
  if (accepted.length) {
    const bests = view.objectives.map(({ name, direction }) => {
      const values = accepted.map((row) => row.values[name]);
      return direction === "minimize" ? `${name} from ${formatNumber(Math.min(...values), 4)}` : `${name} up to ${formatNumber(Math.max(...values), 4)}`;
    });
    return `${formatInteger(accepted.length)} of ${formatCount(members.length, "design")}: ${bests.join(", ")}.`;
  }
  const pair = listNeighborPairs(view, members).find(([first, second]) => filterBar.acceptsBetween(first, second));
  if (!pair) return "No listed design passes the filters.";
  return `The family passes through the filters between designs ${pair[0].rank + 1} and ${pair[1].rank + 1}, though no listed design lies there.`;
}

// The pairs of designs with a continuum between them, nearest first. `members` are sorted by the first objective.
function listNeighborPairs({ objectives, variables }, members) {
  const pairs = members.flatMap((first, index) => members.slice(index + 1, objectives.length > 2 ? undefined : index + 2).map((second) => [first, second]));
  const isConnected = ([first, second]) => variables.every(({ isContinuous }, column) => isContinuous || first.x[column] === second.x[column]);
  const getDistance = ([first, second]) => Math.hypot(...first.coordinates.map((coordinate, axis) => coordinate - second.coordinates[axis]));
  return pairs.filter(isConnected).map((pair) => [getDistance(pair), pair]).sort((a, b) => a[0] - b[0]).map(([, pair]) => pair);
}
