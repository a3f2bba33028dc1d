// The legend under the table of optima. It explains only the terms that occur in the table.

// The prefix of a tag or note, and its explanation.
const LEGEND_ENTRIES = [
  ["±", "One standard error. The true number lies within two of them about 19 times in 20."],
  ["held", "The estimated interval in which this variable can move while the others stay as they are."],
  ["following", "The same while the other variables are adjusted to make up for it. Shown where that is known and gives more room."],
  ["width unknown", "The runs cannot tell how far this variable can move. The column “narrowest width” says why."],
  ["error unknown", "The runs made so far cannot tell the standard error."],
  ["not converged", "The local search has not finished here, so this row may still move and improve."],
  ["as good as 1", "The noise or the scatter of the data can explain the difference from the best row."],
  ["at limit", "This constraint holds the design back. A constraint is met at 0 or below."],
  ["on bound", "The variable is at an end of its range."],
  ["price", "How much the value would improve per unit by which this limit is eased."],
  ["likely", "The yield lies in this interval 9 times in 10."],
  ["margin", "How far to tighten this constraint in the search for a yield of 95%."],
  ["flat", "The variable can change, alone or with others, without changing the value."],
  ["undetermined", "The data do not fix this parameter within its range."],
];

function showLegend(quantities, rows) {
  const texts = rows.flatMap((row) => quantities.flatMap(({ listTags, listNotes }) => [...listTags(row), ...listNotes(row)])).filter(Boolean);
  const entries = LEGEND_ENTRIES.filter(([term]) => texts.some((text) => text.startsWith(term) || text.endsWith(`: ${term}`)));
  if (quantities.some(({ period }) => period) && entries.some(([term]) => term === "held")) entries.push(["350 to 10", "An interval of a periodic variable may wrap around."]);
  if (rows.some(({ x }) => x.includes(null))) entries.push(["off", "The variable is not in use with this row's choices."]);
  setContent("legend", ...entries.map(([term, text]) => createElement("div", {}, createElement("dt", {}, term), " ", createElement("dd", {}, text))));
}
