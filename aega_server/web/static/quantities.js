// The quantities of an optimum, which the table, the filters and the comparison share.
//
// A quantity has a `kind`, a `title`, a `hint`, an `id`, and these functions of a row:
//   getValue      a number, a text, or null; what is sorted and filtered
//   formatValue   the text shown
//   listTags      short labels, such as "at limit"
//   listNotes     lines under the value, such as an error or a price
// Optionally it has:
//   options       the texts that `getOption(row)` indexes, if it is categorical
//   inactiveLabel if `getValue` is null where a condition switches it off
//   getPosition   a row's position in the variable's range, in [0, 1]
//   getState      what the comparison compares in place of the value
//   roundValue    a value at the precision shown, if that is not six digits
//   definition    changes when a revision changes the meaning of the values
//   period, unit, isDiscrete

// The interval with the other variables following is shown if it is this many times as wide as with them held.
const MIN_FOLLOWING_RATIO = 1.25;
// An interval below this fraction of the range is shown as "no room".
const MIN_WIDTH_FRACTION = 1e-5;

function buildQuantities(view) {
  const { variables, outputs, constraints, objectives, optima, fields, map } = view;
  const quantities = [
    ...(objectives.length ? [buildFamilyQuantity(view), ...objectives.map((objective) => buildObjectiveQuantity(objective, view))] : [buildValueQuantity(view)]),
    ...(optima.some(({ estimates }) => "yield" in estimates) ? [buildYieldQuantity(constraints)] : []),
    ...variables.map((variable, column) => buildVariableQuantity(variable, column, map.freeColumns.indexOf(column) + 1)),
    ...outputs.map(buildOutputQuantity),
    ...constraints.map(buildConstraintQuantity),
    ...fields.map(buildFieldQuantity),
  ];
  const defaults = { listTags: () => [], listNotes: () => [], roundValue: (value) => roundToDigits(value, DEFAULT_DIGITS) };
  return quantities.map((quantity) => ({ ...defaults, ...quantity, id: `${quantity.kind} ${quantity.title}` }));
}

// A user's name may be that of a property of Object, such as "constructor".
const getOwn = (table, name) => (table && Object.hasOwn(table, name) ? table[name] : undefined);
const formatError = (error) => error !== 0 && error !== undefined && (error === null ? "error unknown" : `± ${formatNumber(error, 2)}`);
const formatPrice = (price) => price && `price: ${formatNumber(price, 3)}`;
const formatMargin = (margin) => margin && `margin: ${formatNumber(margin, 3)}`;
const formatConvergence = (row) => !row.converged && "not converged";

function buildValueQuantity({ formula, formulaChecksum }) {
  return {
    kind: "value",
    title: "value",
    hint: formula || "value",
    definition: formulaChecksum,
    getValue: (row) => row.value,
    formatValue: (row) => formatNumber(row.value),
    listTags: (row) => [(row.tied_with_best || row.estimates.as_good_as_best) && row.rank > 0 && "as good as 1", formatConvergence(row)],
    listNotes: (row) => [
      formatError(row.standard_error),
      row.residuals,
      row.estimates.reduced_chi_square && `reduced χ² ${formatNumber(row.estimates.reduced_chi_square, 3)}`,
      row.estimates.errors_unknown && `errors unknown: ${row.estimates.errors_unknown}`,
      row.at_limit.length && `at limit: ${row.at_limit.join(", ")}`,
    ],
  };
}

// A margin is shown under its constraint, or here if only the specification has that name.
const buildYieldQuantity = (constraints) => ({
  kind: "estimate",
  title: "yield",
  hint: "The percentage of the parts made to this design that meet every limit",
  unit: "%",
  getValue: ({ estimates }) => (typeof estimates.yield === "number" ? 100 * estimates.yield : null),
  formatValue: ({ estimates }) => (typeof estimates.yield === "number" ? `${Math.round(100 * estimates.yield)}%` : "yield" in estimates ? "unknown" : "not estimated"),
  listNotes: ({ estimates }) => [
    typeof estimates.yield === "number" ? formatYieldInterval(estimates.yield, estimates.yield_error) : estimates.yield_unknown,
    ...Object.entries(estimates.margins ?? {}).map(([name, margin]) => margin && constraints.every((constraint) => constraint.name !== name) && `${formatMargin(margin)} in ${name}`),
  ],
});

function formatYieldInterval(fraction, halfWidth) {
  const [low, high] = [Math.max(0, fraction - halfWidth), Math.min(1, fraction + halfWidth)].map((end) => Math.round(100 * end));
  return low < high && `likely: ${low} to ${high}%`;
}

function buildFamilyQuantity({ families }) {
  const getOption = (row) => families.findIndex(({ number }) => number === row.family);
  return {
    kind: "group",
    title: "family",
    hint: "The rows of one family lie on one connected set of designs",
    definition: Symbol(), // a revision renumbers the families
    options: families.map(({ number }) => String(number)),
    getOption,
    getValue: (row) => row.family,
    formatValue: (row) => String(row.family),
    renderValue: (row) => createFamilyBadge(families[getOption(row)]),
    listTags: (row) => [formatConvergence(row)],
  };
}

function buildObjectiveQuantity({ name, direction }, { formulaChecksum }) {
  const getValue = (row) => row.values[name];
  return { kind: "objective", title: name, hint: `${direction} ${name}`, definition: formulaChecksum, getValue, formatValue: (row) => formatNumber(getValue(row)) };
}

// `axis` is the variable's index in a row's parallel coordinates.
function buildVariableQuantity(variable, column, axis) {
  const { name, hint, choices, low, high } = variable;
  const isActive = (row) => row.x[column] !== null;
  const listEstimates = (row) => [
    formatError(getOwn(row.estimates.standard_errors, name)),
    formatPrice(getOwn(row.bound_prices, name)),
    ...(row.held ? formatIntervals(variable, row.held[column], row.following[column]) : []),
  ];
  return {
    kind: "variable",
    title: name,
    hint,
    definition: hint,
    options: choices,
    getOption: (row) => row.x[column],
    inactiveLabel: variable.isConditional && getInactiveLabel(variable),
    isDiscrete: !variable.isContinuous,
    period: variable.isPeriodic && high - low,
    getValue: (row) => (isActive(row) && choices && high === undefined ? choices[row.x[column]] : row.x[column]),
    formatValue: (row) => formatVariable(variable, row.x[column]),
    roundValue: (x) => roundToDigits(x, countDigits(variable, x)),
    getPosition: !choices && high > low && ((row) => row.coordinates[axis]),
    listTags: (row) => [row.on_bound.includes(name) && "on bound", row.flat.includes(name) && "flat", row.estimates.undetermined?.includes(name) && "undetermined"],
    listNotes: (row) => (high > low && isActive(row) && !row.family ? listEstimates(row) : []),
  };
}

function buildOutputQuantity({ name, formula }, column) {
  const getValue = (row) => row.outputs[column];
  return {
    kind: formula ? "derived" : "output",
    title: name,
    hint: formula ? `${name} = ${formula}` : `${name}: an output`,
    definition: formula,
    getValue,
    formatValue: (row) => (typeof getValue(row) === "number" ? formatNumber(getValue(row)) : (getValue(row) ?? "–")),
    listNotes: (row) => [typeof getValue(row) === "number" && formatError(getOwn(row.estimates.output_standard_errors, name) ?? undefined)],
    getState: (row) => getOwn(row.vectorChecksums, name),
  };
}

function buildConstraintQuantity({ name, formula }) {
  const getValue = (row) => getOwn(row.constraints, name) ?? null;
  return {
    kind: "constraint",
    title: name,
    hint: `${formula ?? name}: a constraint, which is met at 0 or below`,
    definition: formula,
    getValue,
    formatValue: (row) => (getValue(row) === null ? "–" : formatNumber(getValue(row), 4)),
    listTags: (row) => [row.at_limit.includes(name) && "at limit"],
    listNotes: (row) => [formatPrice(getOwn(row.prices, name)), formatMargin(getOwn(row.estimates.margins, name))],
    getState: (row) => row.at_limit.includes(name),
  };
}

const FIELD_HINTS = {
  visits: "How many independent starts led to this peak",
  id: "The evaluation that this row shows",
  equivalent_count: "How many equivalent optima this row stands for, itself included",
};

function buildFieldQuantity({ name, title }, column) {
  const getValue = (row) => row.plainCells[column];
  const formatCell = (cell) => (typeof cell === "number" && !Number.isInteger(cell) ? formatNumber(cell) : String(cell ?? "–"));
  return { kind: "field", title, hint: FIELD_HINTS[name] ?? title, getValue, formatValue: (row) => formatCell(getValue(row)), roundValue: (value) => value };
}

const renderQuantity = (quantity, row) => [createTagLine(quantity.listTags(row)), ...quantity.listNotes(row).filter(Boolean).map(createNote)];

function buildOptimumColumns({ variables, optima, objectives }, [first, ...others], comparison) {
  const groupLeaders = new Set(optima.filter(({ groupLeader }, rank) => groupLeader !== rank).map(({ groupLeader }) => groupLeader));
  const createGroupNote = ({ groupLeader, rank }) => createElement("small", { className: "grouped" }, groupLeader === rank ? "one answer" : `same as ${groupLeader + 1}`);
  const buildColumn = (quantity) => ({ ...quantity, renderCell: (row) => [(quantity.renderValue ?? quantity.formatValue)(row), ...renderQuantity(quantity, row)] });
  const rankColumn = {
    title: "#",
    getValue: (row) => row.groupLeader * optima.length + row.rank,
    renderCell: (row) => [optima.length > 1 && comparison.createCheckbox(row), createRankBadge(row), groupLeaders.has(row.groupLeader) && createGroupNote(row)],
  };
  const widthColumn = {
    title: "narrowest width",
    hint: "The smallest estimated width among the variables, with the others held, as a share of the range",
    getValue: (row) => findNarrowest(row)?.fraction ?? null,
    renderCell: (row) => renderNarrowest(row, variables),
  };
  const hasWidths = !objectives.length && variables.some(({ low, high }) => high > low);
  return [rankColumn, buildColumn(first), ...(hasWidths ? [widthColumn] : []), ...others.map(buildColumn)];
}

function findNarrowest({ held }) {
  const known = (held ?? []).map(([, , fraction], column) => ({ fraction, column })).filter(({ fraction }) => fraction !== null);
  return known.sort((a, b) => a.fraction - b.fraction)[0];
}

function renderNarrowest(row, variables) {
  if (!row.held) return [createNote("not estimated")];
  const unknownCount = variables.filter(({ low, high }, column) => high > low && row.x[column] !== null && row.held[column][2] === null).length;
  const reason = row.widthReason;
  const narrowest = findNarrowest(row);
  if (!narrowest) return unknownCount ? ["unknown", createNote(reason)] : ["–"];
  return [formatPercent(narrowest.fraction), createNote(`in ${variables[narrowest.column].name}`), unknownCount && createNote(`${unknownCount} unknown: ${reason}`)];
}

// `held` and `following` are [low, high, fraction of the range].
function formatIntervals(variable, held, following) {
  if (held[2] === null && following[2] === null) return ["width unknown"];
  const isWider = following[2] !== null && following[2] > MIN_FOLLOWING_RATIO * held[2];
  return [`held: ${formatInterval(variable, held)}`, isWider && `following: ${formatInterval(variable, following)}`];
}

function formatInterval(variable, [low, high, fraction]) {
  if (fraction === null) return "width unknown";
  if (variable.isPeriodic && fraction >= 1 - MIN_WIDTH_FRACTION) return "any value";
  const getExponent = (value) => Math.floor(Math.log10(Math.abs(value)));
  const [from, to] = [low, high].map((end) => {
    if (variable.isPeriodic && (end < variable.low || end > variable.high)) end = variable.low + modulo(end - variable.low, variable.high - variable.low);
    if (variable.choices || low === high || Number.isInteger(end)) return formatVariable(variable, end);
    // Enough digits to show the interval's length to two.
    return formatNumber(end, Math.min(15, Math.max(1, 2 + getExponent(end) - getExponent(high - low))));
  });
  if (low === high && !variable.isContinuous) return "this value only";
  if (from === to) return fraction > 0.5 && variable.isPeriodic ? "any value" : "no room";
  return fraction < MIN_WIDTH_FRACTION ? "no room" : `${from} to ${to}`;
}
