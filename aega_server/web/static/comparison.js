// Two or three optima side by side. What differs from the first one is marked.

const MAX_COMPARED_COUNT = 3;
// A smaller difference is not marked: relative to the range for a variable, and to the magnitude otherwise.
const DIFFERENCE_TOLERANCE = 1e-3;
// Values closer than this multiple of the width tolerance differ only by how far each has converged.
const CONVERGENCE_TOLERANCE = 1e-9;

class Comparison {
  constructor(onChange) {
    Object.assign(this, { onChange, ranks: [] });
    getElement("only-differences").onchange = () => this.render();
  }

  show(quantities, rows, ranks, widthTolerance) {
    Object.assign(this, { quantities: quantities.filter(({ kind }) => kind !== "field"), rows, ranks, widthTolerance });
    this.render();
  }

  // The checkbox in a row of the table. Checking a fourth replaces the third.
  createCheckbox({ rank }) {
    const checkbox = createElement("input", { type: "checkbox", checked: this.ranks.includes(rank), value: rank, ariaLabel: `Compare optimum ${rank + 1}` });
    checkbox.onclick = (event) => {
      event.stopPropagation();
      const others = this.ranks.filter((other) => other !== rank);
      this.ranks = checkbox.checked ? [...others.slice(0, MAX_COMPARED_COUNT - 1), rank] : others;
      for (const input of getElement("optima").querySelectorAll("input")) input.checked = this.ranks.includes(Number(input.value));
      this.render();
      this.onChange();
    };
    return checkbox;
  }

  render() {
    const rows = this.ranks.map((rank) => this.rows[rank]);
    getElement("comparison-section").hidden = rows.length < 2;
    if (rows.length < 2) return;
    const lines = this.quantities.map((quantity) => this.createLine(quantity, rows));
    const differing = lines.filter((line) => line.className === "differs");
    const head = createElement("tr", {}, createElement("td", {}), ...rows.map((row) => createElement("th", { scope: "col" }, createRankBadge(row))));
    const body = createElement("tbody", {}, ...(getElement("only-differences").checked ? differing : lines));
    setContent("comparison", createElement("table", {}, createElement("thead", {}, head), body));
    setContent("comparison-note", `What differs from row ${rows[0].rank + 1} is marked: ${formatInteger(differing.length)} of ${formatCount(lines.length, "line")}.`);
  }

  createLine(quantity, rows) {
    const isDifferent = rows.map((row) => this.isDifferent(quantity, rows[0], row));
    const cells = rows.map((row, index) => {
      const text = quantity.formatValue(row);
      const difference = isDifferent[index] && formatDifference(quantity, rows[0], row);
      const differenceNote = difference && createElement("small", { className: "difference" }, difference);
      return createElement("td", {}, isDifferent[index] ? createElement("mark", {}, text) : text, differenceNote, ...renderQuantity(quantity, row));
    });
    const title = createElement("td", { title: quantity.hint }, quantity.title, quantity.kind !== "value" && createNote(quantity.kind));
    return createElement("tr", { className: isDifferent.includes(true) ? "differs" : "" }, title, ...cells);
  }

  isDifferent({ kind, getValue, getPosition, getState, options, getOption, period }, first, second) {
    const [a, b] = [getValue(first), getValue(second)];
    if (getState?.(first) || getState?.(second)) return getState(first) !== getState(second);
    if (options) return getOption(first) !== getOption(second);
    if (typeof a !== "number" || typeof b !== "number") return a !== b;
    const areIntegers = Number.isInteger(a) && Number.isInteger(b);
    if (period && !areIntegers) return Math.abs(wrapDifference(b - a, period)) > DIFFERENCE_TOLERANCE * period;
    if (getPosition) return Math.abs(getPosition(first) - getPosition(second)) > DIFFERENCE_TOLERANCE || (areIntegers && a !== b);
    if (kind === "value" && Math.abs(a - b) < CONVERGENCE_TOLERANCE * this.widthTolerance) return false;
    return Math.abs(a - b) > DIFFERENCE_TOLERANCE * Math.max(Math.abs(a), Math.abs(b));
  }
}

// The equivalent difference in [-period / 2, period / 2].
const wrapDifference = (difference, period) => difference - period * Math.round(difference / period);

function formatDifference({ kind, getValue, options, period }, first, second) {
  const [a, b] = [getValue(first), getValue(second)];
  if (options || typeof a !== "number" || typeof b !== "number") return null;
  const formatSigned = (difference, digits) => `${difference > 0 ? "+" : ""}${formatNumber(difference, digits)}`;
  if (period) return formatSigned(wrapDifference(b - a, period), 3);
  const hasRatio = !["constraint", "estimate"].includes(kind) && a * b > 0 && b / a < 10;
  return `${formatSigned(b - a, 3)}${hasRatio ? ` (${formatSigned((100 * (b - a)) / Math.abs(a), 2)}%)` : ""}`;
}
