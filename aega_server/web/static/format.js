// Numbers and counts as text.

const DEFAULT_DIGITS = 6;

const formatInteger = (integer) => integer.toLocaleString("en-US");
const formatCount = (count, noun, plural = `${noun}s`) => `${formatInteger(count)} ${count === 1 ? noun : plural}`;
const formatSentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;
const roundToDigits = (value, digits) => Number(value.toPrecision(digits));

function formatNumber(value, digits = DEFAULT_DIGITS) {
  const rounded = roundToDigits(value, digits);
  const magnitude = Math.abs(rounded);
  return magnitude && (magnitude < 1e-4 || magnitude >= 1e9) ? rounded.toExponential() : String(rounded);
}

const formatPercent = (fraction) => (fraction < 1e-4 ? "<0.01%" : `${formatNumber(100 * fraction, 2)}%`);

// A narrow range far from zero needs more than `digits` significant digits to tell its values apart.
function countDigits({ low, high }, x, digits = DEFAULT_DIGITS) {
  if (Number.isSafeInteger(x)) return 17;
  const extraDigits = Math.floor(Math.log10(Math.abs(x) / (high - low || Math.abs(x))));
  return Math.min(17, digits + Math.max(0, extraDigits));
}

// One of a choice's own options may be called "off".
const getInactiveLabel = ({ choices }) => (choices?.includes("off") ? "not in use" : "off");

// `x` is null where the variable is inactive.
function formatVariable(variable, x, digits = DEFAULT_DIGITS) {
  if (x === null) return getInactiveLabel(variable);
  if (variable.choices) return variable.choices[x];
  return Number.isSafeInteger(x) ? String(x) : formatNumber(x, countDigits(variable, x, digits));
}

// The remainder in [0, period).
const modulo = (value, period) => ((value % period) + period) % period;
