import { execSync } from "node:child_process";
import { existsSync, rmSync } from "node:fs";

let callCount = 0;

export function evaluate([x], params) {
  while (existsSync("hold")) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
  if (x < 0) throw new Error(`mesh collapsed ${"é".repeat(20000)}`);
  if (x >= 70) {
    if (!existsSync("licence")) throw new Error("licence expired");
    if (++callCount === 5) rmSync("licence");
    return { value: x };
  }
  if (x >= 60) return { value: params.a + 10 * params.t.reduce((sum, t) => sum + t), standard_error: 0.25 };
  if (x >= 50) throw new Error(`child saw ${execSync("echo $AEGA_TOKEN")}`);
  if (x >= 40) return JSON.parse(JSON.stringify({ outputs: { modes: [1, NaN] } }));
  if (x >= 30) return JSON.parse(JSON.stringify({ residuals: [NaN, NaN] }));
  if (x >= 20) return { residuals: [x - 21, 1] };
  if (x >= 10) return { outputs: { area: x / 2, modes: [x, 2 * x] } };
  return { value: x / 3, constraints: [x - 1, -x] };
}
