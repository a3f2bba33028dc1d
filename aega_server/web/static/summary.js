// The parts of a study's page that hold only text: the header, the tiles, the notes and the failures.

const VERDICT_LABELS = { likely: "Likely", possible: "Possibly", unlikely: "Unlikely", unknown: "Too early to say" };

const joinParts = (parts, separator = " · ") => parts.filter(Boolean).join(separator);

function showHeader({ name, facts }) {
  document.title = `${name} · AEGA`;
  setContent("name", name);
  setContent("facts", ...facts.map((fact) => createElement("li", {}, fact)));
}

// Only the dashboard knows `revisions`, oldest first.
function showRevision({ uid, revisions = [], revisionSummary }, removedFilterTitles) {
  const index = revisions.findIndex((revision) => revision.uid === uid);
  const isSuperseded = index < revisions.length - 1;
  const title = revisions.length > 1 ? `Revision ${index + 1} of ${revisions.length}.` : revisionSummary && "This study was revised.";
  const parts = [
    title && createElement("b", {}, title),
    revisionSummary,
    removedFilterTitles.length && `Filters that no longer apply were removed: ${removedFilterTitles.join(", ")}.`,
    index > 0 && createStudyLink(revisions[index - 1].name, `Previous revision: ${revisions[index - 1].name}`),
    isSuperseded && createStudyLink(revisions.at(-1).name, `Current revision: ${revisions.at(-1).name}`),
  ].filter(Boolean);
  setContent("revision", ...parts.flatMap((part) => [part, " "]));
}

function showTiles({ done, budget, counts, optima, outlook, errors, objectives, families }) {
  const [best] = optima;
  const unconvergedCount = optima.filter(({ converged }) => !converged).length;
  const convergenceNote = unconvergedCount && `${formatInteger(unconvergedCount)} not converged`;
  const answerCount = counts.optima - optima.filter(({ groupLeader }, rank) => groupLeader !== rank).length;
  setContent("found-title", objectives.length ? "Designs on the front" : "Optima");
  setContent("value-title", objectives.length ? "Families" : "Best value");
  setContent("found", formatInteger(counts.optima));
  const errorNotes = errors ? ["Measured noise (standard deviation):", ...errors.split(/(?<=\d), /)].map(createNote) : [];
  if (!best) {
    setContent("found-note", "none yet");
    setContent("best", "–");
    setContent("best-note", "no feasible result", ...errorNotes);
  } else if (objectives.length) {
    setContent("found-note", convergenceNote || "spread along each family");
    setContent("best", formatInteger(families.length));
    setContent("best-note", "connected sets of similar designs");
  } else {
    const caveats = joinParts([answerCount < counts.optima && formatCount(answerCount, "distinct answer"), convergenceNote]);
    setContent("found-note", caveats || (counts.optima > 1 ? "distinct peaks" : "distinct peak"));
    setContent("best", formatNumber(best.value));
    setContent("best-note", best.standard_error ? `standard error ${formatNumber(best.standard_error, 2)}` : "at optimum 1", ...errorNotes);
  }
  const countLabels = { open: "open", failed: "failed", carried: "carried over", added: "added", imported: "imported", outside: "outside the space" };
  const countNotes = Object.entries(countLabels).map(([key, label]) => counts[key] && `${formatInteger(counts[key])} ${label}`);
  setContent("evaluations", formatInteger(counts.evaluations), createNote(` of ${formatInteger(budget)}`));
  setContent("evaluations-note", joinParts([done ? "finished" : "not finished", ...countNotes]));
  Object.assign(getElement("progress"), { max: budget, value: counts.evaluations });
  getElement("outlook").dataset.verdict = outlook.verdict;
  setContent("verdict", VERDICT_LABELS[outlook.verdict]);
  setContent("evidence", formatSentence(outlook.evidence));
}

function showNotes({ counts, optima, remarks, noisy, map, objectives }) {
  getElement("map-pickers").hidden = map.freeColumns.length < 2 || !counts.results;
  getElement("widths").hidden = objectives.length > 0;
  getElement("front-pickers").hidden = objectives.length < 3;
  setContent("optima-title", objectives.length ? "Designs" : "Optima");
  setContent("optima-note", describeOptima(counts, optima));
  setContent("remarks", ...remarks.map((remark) => createElement("li", {}, remark)));
  setContent("best-title", noisy ? "Best single result, noise included" : `Best ${objectives[0]?.name ?? "value"}`);
}

function describeOptima(counts, optima) {
  if (!counts.results) return "No evaluations yet.";
  if (counts.failed === counts.results) return "Every evaluation has failed so far. The reasons are listed below.";
  if (!counts.feasible) return "Nothing feasible yet: every result so far breaks a constraint, failed or lies outside the space.";
  if (!optima.length) return "No optimum yet.";
  const isTradeoff = Boolean(optima[0].family);
  const widthCount = optima.filter(({ held }) => held).length;
  const sentences = [
    optima.length < counts.optima && `The best ${formatInteger(optima.length)} of ${formatInteger(counts.optima)}; aega optima lists all.`,
    !isTradeoff && widthCount < optima.length && `Widths are estimated for the best ${formatInteger(widthCount)}.`,
    isTradeoff && "Filter by an objective to see what is left of each family.",
    optima.length > 1 && "Click a heading to sort, or a row to mark it in the figures. Tick two or three rows to compare them.",
  ];
  return joinParts(sentences, " ");
}

function showOpenPoints(table, { counts, openPoints, variables }) {
  getElement("open").hidden = !openPoints.length;
  const getStatus = ({ isOnSheet }) => (isOnSheet ? "on a sheet" : "handed out");
  const columns = [
    { title: "id", getValue: ({ id }) => id, renderCell: ({ id }) => [String(id)] },
    { title: "status", getValue: getStatus, renderCell: (point) => [getStatus(point)] },
    ...variables.map((variable, column) => ({ id: column, title: variable.name, getValue: ({ x }) => x[column], renderCell: ({ x }) => [formatVariable(variable, x[column])] })),
  ];
  const sentences = [
    `${formatCount(counts.open, "point has", "points have")} no result yet.`,
    openPoints.length < counts.open && `The oldest ${formatInteger(openPoints.length)} are listed.`,
    openPoints.some(({ isOnSheet }) => isOnSheet) && "Those on a sheet wait for aega tell.",
  ];
  setContent("open-note", joinParts(sentences, " "));
  table.show(columns, openPoints);
}

function showFailures({ counts, failures, variables }) {
  const expandedIds = new Set([...document.querySelectorAll("#failures [open]")].map(({ id }) => id));
  const unlistedCount = counts.failed - failures.reduce((sum, { count }) => sum + count, 0);
  const unlistedNote = unlistedCount ? ` Rarer causes, not listed, account for ${formatInteger(unlistedCount)}.` : "";
  setContent("failures-note", counts.failed ? `${formatInteger(counts.failed)} of ${formatCount(counts.results, "result")}, by cause. Open one for its first case.${unlistedNote}` : "None.");
  const entries = failures.map(({ count, reason, summary, id, x }) => {
    const assignments = x.map((value, column) => `${variables[column].name} = ${formatVariable(variables[column], value, 17)}`);
    const heading = createElement("summary", {}, createElement("b", {}, `${formatInteger(count)}×`), summary);
    heading.dataset.key = id;
    return createElement(
      "details",
      { id: `failure-${id}`, open: expandedIds.has(`failure-${id}`) },
      heading,
      createElement("p", {}, `Evaluation ${id}: ${assignments.join(", ")}${x.length < variables.length ? ", …" : ""}`),
      reason && createElement("pre", {}, reason),
    );
  });
  setContent("failures", ...entries);
}
