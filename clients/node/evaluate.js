/**
 * Your simulator goes here. It may block or be async. Throw to report a failed evaluation.
 *
 * @param {number[]} x The study's variables in order. A choice is its index.
 * @param {Object<string, number | number[]>} params The same numbers by name. A vector is an array.
 * @returns {{value?: number, constraints?: number[], residuals?: number[],
 *   outputs?: Object<string, number | number[]>, standard_error?: number}}
 *   Feasible means that every constraint is at most 0. A fit gives residuals in place of the value, and
 *   a study with formulas needs only outputs: `{ outputs: { f1: 80.2, spectrum: [1, 2, 3] } }`.
 */
export function evaluate(x, params) {
  return { value: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2 };
}
