// Evaluates a study's points one at a time, until it is finished.
import { once } from "node:events";
import { hostname } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { Worker } from "node:worker_threads";
import { Connection } from "./connection.js";

function exitWithError(error) {
  console.error(`Error: ${error.details || error.message}`);
  process.exit(1);
}

async function runWorker(connection, name) {
  // A single attempt, so that a wrong address or token shows at once.
  const { study } = await connection.callOnce("GetStudy", { study: name }, 10);
  const caller = { study: name, studyUid: study.uid, worker: `node@${hostname()}:${process.pid}` };
  const thread = new Worker(new URL("thread.js", import.meta.url), { workerData: study.settings.variables });
  thread.on("error", exitWithError).on("exit", () => exitWithError(new Error("evaluate ended its thread")));

  for (;;) {
    const reply = await connection.callWithRetry("Ask", { ...caller, count: 1, requestId: crypto.randomUUID() });
    if (reply.superseded) throw new Error(`study ${name} was revised: start the worker again for the new revision`);
    if (reply.outcome === "ASK_OUTCOME_FINISHED") return;
    if (reply.outcome === "ASK_OUTCOME_WAIT") {
      await sleep(1000 * reply.waitSeconds);
      continue;
    }

    const lease = { ...caller, ids: reply.ids };
    const period = reply.leaseSeconds / 3;
    // A missed renewal is no reason to stop: a late result still counts.
    const renewal = setInterval(() => connection.callOnce("RenewLeases", lease, period).catch(() => {}), 1000 * period);
    thread.postMessage(reply.x);
    const [result] = await once(thread, "message");
    clearInterval(renewal);
    await connection.callWithRetry("Tell", { ...lease, x: reply.x, ...result });
  }
}

try {
  const { values, positionals } = parseArgs({ allowPositionals: true, options: { insecure: { type: "boolean" } } });
  if (positionals.length !== 2) throw new Error("usage: node worker.js HOST:PORT STUDY [--insecure]");
  await runWorker(new Connection(positionals[0], values), positionals[1]);
  process.exit(0);
} catch (error) {
  exitWithError(error);
}
