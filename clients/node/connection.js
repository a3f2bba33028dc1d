import { readFileSync } from "node:fs";
import { isIP } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { checkServerIdentity } from "node:tls";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const PROTO_PATH = `${import.meta.dirname}/../../proto/aega/v1/study_service.proto`;
const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\]):\d+$/;
const { UNAVAILABLE, DEADLINE_EXCEEDED, CANCELLED, UNKNOWN, RESOURCE_EXHAUSTED } = grpc.status;
const TRANSIENT_CODES = [UNAVAILABLE, DEADLINE_EXCEEDED, CANCELLED, UNKNOWN, RESOURCE_EXHAUSTED];

/** Calls to the server, with the token and TLS that the environment names. */
export class Connection {
  #stub;
  #metadata = new grpc.Metadata();

  constructor(address, { insecure }) {
    const { AEGA_TOKEN, AEGA_TOKEN_FILE, AEGA_TLS_CA } = process.env;
    const token = (AEGA_TOKEN || (AEGA_TOKEN_FILE ? readFileSync(AEGA_TOKEN_FILE, "utf8") : "")).trim();
    // The simulator and its child processes must not inherit the token: their logs end up in reports.
    delete process.env.AEGA_TOKEN;
    delete process.env.AEGA_TOKEN_FILE;
    if (!(token && AEGA_TLS_CA) && !LOOPBACK.test(address) && !insecure) {
      throw new Error(`${address} is not loopback: set AEGA_TOKEN and AEGA_TLS_CA, or pass --insecure`);
    }
    // Checked here because gRPC's own message would show the token.
    if (/[^ -~]/.test(token)) throw new Error("the token must be one line of ASCII");
    if (token) this.#metadata.set("authorization", `Bearer ${token}`);
    // Node refuses an IP address as the TLS server name. So send a placeholder, and verify the address itself.
    const host = address.replace(/:\d+$/, "").replace(/^\[|\]$/g, "");
    const isTlsToIp = Boolean(AEGA_TLS_CA && isIP(host));
    const verification = isTlsToIp ? { checkServerIdentity: (_, cert) => checkServerIdentity(host, cert) } : {};
    const credentials = AEGA_TLS_CA
      ? grpc.credentials.createSsl(readFileSync(AEGA_TLS_CA), null, null, verification)
      : grpc.credentials.createInsecure();
    const { aega } = grpc.loadPackageDefinition(loadSync(PROTO_PATH, { enums: String, defaults: true }));
    this.#stub = new aega.v1.StudyService(address, credentials, {
      "grpc.max_reconnect_backoff_ms": 5000,
      // A proxy cannot reach this machine's loopback, and must not see the token.
      "grpc.enable_http_proxy": LOOPBACK.test(address) ? 0 : 1,
      ...(isTlsToIp && { "grpc.ssl_target_name_override": "aega.invalid" }),
    });
  }

  /** One attempt, with a deadline. */
  callOnce(method, request, timeoutSeconds) {
    const deadline = Date.now() + 1000 * timeoutSeconds;
    return promisify(this.#stub[method]).call(this.#stub, request, this.#metadata, { deadline });
  }

  /** Repeats the same request through an outage, for up to ten minutes. */
  async callWithRetry(method, request) {
    const deadline = Date.now() + 600_000;
    for (let delay = 100; ; delay = Math.min(2 * delay, 5000)) {
      try {
        return await this.callOnce(method, request, 60);
      } catch (error) {
        if (!TRANSIENT_CODES.includes(error.code) || Date.now() > deadline) throw error;
        console.error(`Retrying: ${error.message}`);
        await sleep(delay);
      }
    }
  }
}
