// evaluate() runs in this thread, so that leases are renewed even while it blocks.
import { inspect } from "node:util";
import { parentPort, workerData as variables } from "node:worker_threads";
import { evaluate } from "./evaluate.js";

const MAX_REASON_LENGTH = 4000;

const isVector = (value) => Array.isArray(value) || ArrayBuffer.isView(value);

/** Unlike Number(), this never turns null, "" or [] into 0. JSON writes NaN as null. */
function toNumber(value, name) {
  if (value === null || value === undefined) return NaN;
  if (typeof value === "object" || String(value).trim() === "") {
    throw new TypeError(`${name} must be a number, not ${inspect(value)}`);
  }
  return Number(value);
}

function toNumbers(vector, name) {
  if (!isVector(vector)) throw new TypeError(`${name} must be an array of numbers, not ${inspect(vector)}`);
  return Array.from(vector, (value, index) => toNumber(value, `${name}[${index}]`));
}

function toOutput([name, value]) {
  return isVector(value)
    ? { name, vectors: [{ values: toNumbers(value, name) }] }
    : { name, numbers: [toNumber(value, name)] };
}

/** The entries of x by variable name. A vector's elements are collected in one array. */
function toParams(x) {
  const columns = Map.groupBy(variables.keys(), (index) => variables[index].vector || variables[index].name);
  return Object.fromEntries(
    columns.entries().map(([name, indices]) => [name, variables[indices[0]].vector ? indices.map((i) => x[i]) : x[indices[0]]]),
  );
}

/** The fields of a TellRequest for what evaluate() returned. */
function toResult(answer) {
  if (typeof answer !== "object" || answer === null) {
    throw new TypeError(`evaluate must return an object such as { value }, not ${inspect(answer)}`);
  }
  const { value, constraints = [], residuals, outputs, standard_error: standardError } = answer;
  const values = value === undefined && (residuals || outputs) ? [] : [value];
  if (![...values, ...constraints].every(Number.isFinite)) {
    throw new TypeError(`value and constraints must be finite numbers, not ${inspect({ value, constraints })}`);
  }
  return {
    values,
    constraints: [...constraints],
    residuals: residuals ? [{ values: toNumbers(residuals, "residuals") }] : [],
    outputs: Object.entries(outputs ?? {}).map(toOutput),
    standardErrors: standardError === undefined ? [] : [toNumber(standardError, "standard_error")],
  };
}

parentPort.on("message", async (x) => {
  try {
    parentPort.postMessage(toResult(await evaluate(x, toParams(x))));
  } catch (error) {
    parentPort.postMessage({ values: [NaN], reasons: [String(error).slice(0, MAX_REASON_LENGTH).toWellFormed()] });
  }
});
