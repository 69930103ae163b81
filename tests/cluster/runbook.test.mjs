// The runbook of the operations page on each store, and the commands of the files for deployment.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import tls from "node:tls";
import { promisify } from "node:util";
import { connect, Key } from "pope-wasm";
import { inRoot } from "../../scripts/lib/process.mjs";
import { httpUrlOf, spawnServer } from "../../scripts/lib/server.mjs";
import { postgres as postgresPrograms } from "../../scripts/lib/tools.mjs";
import { frozen } from "../faults/frozen/files.mjs";
import { readTypes } from "../faults/frozen/v1/contents.mjs";
import { parseKeys, readAll } from "../faults/frozen/v2/contents.mjs";
import { serverBinary, startServer, tempFolder } from "../support/server.mjs";
import { certificates } from "./support/certificates.mjs";
import { succeeds } from "./support/commands.mjs";
import { until } from "./support/daemon.mjs";
import { startPostgres } from "./support/postgres.mjs";
import { startSeaweed } from "./support/seaweed.mjs";
import { agrees, open, rowsOf } from "./support/servers.mjs";

const [postgres, seaweed, programs] = await Promise.all([startPostgres(), startSeaweed(), postgresPrograms()]);
const key = await Key.generate();
const read = (file) => fs.readFileSync(inRoot(file), "utf8");
const newPath = () => path.join(tempFolder(), "new");

const bin = tempFolder();
fs.copyFileSync(serverBinary, path.join(bin, "pope-server"));

async function shell(script, variables) {
  const env = { PATH: [bin, programs, "/usr/bin", "/bin"].join(":"), ...variables };
  return (await promisify(execFile)("sh", ["-euc", script], { env, cwd: tempFolder() })).stdout;
}

/** Runs the block that follows these words in the runbook. */
function follow(words, env) {
  const [, runbook] = read("docs/operations.md").split("\n## Runbook\n");
  return shell(/```sh\n(.*?)```/s.exec(runbook.split(words)[1])[1], env);
}

async function serve(t, { POPE_DATA: data, ...env }) {
  const server = await startServer({ data, env, auth: true });
  t.after(server.kill);
  return server;
}

const stores = {
  "a data folder": () => ({ POPE_DATA: newPath() }),
  PostgreSQL: async () => ({ POPE_DATA: newPath(), POPE_DATABASE: (await postgres.database()).url() }),
  "PostgreSQL with a bucket": async () => ({
    ...(await stores.PostgreSQL()),
    ...seaweed.env("runbook"),
    POPE_TAIL_KIB: "1",
  }),
};

for (const [name, newStore] of Object.entries(stores)) {
  test(`${name} is backed up while it serves, and restored`, async (t) => {
    const env = { ...(await newStore()), BACKUP: newPath() };
    const server = await serve(t, env);
    const [rows, token] = [rowsOf(0, 2000, "x".repeat(100)), server.token("admin")];
    const client = await open(t, server, key, "rows", { token });
    await client.insertMany(rows);
    await agrees(client, rows, 100, 200);
    await succeeds(env, "compact");
    assert.match(await follow("**Back up**", env), /rows: ok, 2000 rows/);
    await client.scan().delete();
    await succeeds(env, "compact");
    await server.stop();

    if (env.POPE_DATABASE) env.POPE_DATABASE = (await postgres.database()).url();
    const steps = env.POPE_DATABASE ? "**Restore to PostgreSQL**" : "**Restore a data folder**";
    assert.match(await follow(steps, env), /rows: ok, 2000 rows/);
    await agrees(await open(t, await serve(t, env), key, "rows", { token }), rows, 50, 5000);
  });

  test(`${name} of format 1 is upgraded`, async (t) => {
    const env = { ...(await newStore()), BACKUP: newPath(), NEW_BINARY: serverBinary };
    fs.mkdirSync(env.POPE_DATA);
    fs.writeFileSync(path.join(env.POPE_DATA, "pope.db"), frozen(1, "pope.db.br"));
    if (env.POPE_DATABASE) {
      await succeeds(env, "copy");
      await postgres.revertToFormat1(env.POPE_DATABASE.split("/").at(-1));
    }
    assert.match(await follow("**Upgrade**", env), /types: ok, 17 rows/);
    const server = await serve(t, env);
    const secret = await Key.parse(JSON.parse(frozen(1, "secrets.json")).key);
    const db = await connect(server.url, { key: secret, token: server.token("read") });
    t.after(() => db.close());
    await readTypes(db);
  });

  test(`${name} serves the frozen data of format 2`, async (t) => {
    const env = await newStore();
    fs.mkdirSync(env.POPE_DATA);
    fs.writeFileSync(path.join(env.POPE_DATA, "pope.db"), frozen(2, "pope.db.br"));
    if (env.POPE_DATABASE) await succeeds(env, "copy");
    const [server, keys] = [await serve(t, env), await parseKeys(JSON.parse(frozen(2, "secrets.json")).keys)];
    const db = await connect(server.url, { key: keys.key, token: server.token("admin") });
    t.after(() => db.close());
    await readAll(db, keys);
  });

  test(`a server on ${name} takes a renewed certificate`, async (t) => {
    const { key: NEW_KEY, issue } = certificates();
    const [first, NEW_CHAIN] = ["first", "second"].map((name) => issue(name));
    const env = { ...(await newStore()), POPE_TLS_CERT: first, POPE_TLS_KEY: newPath() };
    fs.copyFileSync(NEW_KEY, env.POPE_TLS_KEY);
    const server = await serve(t, env);
    await follow("**Renew the certificate**", { ...env, NEW_KEY, NEW_CHAIN, SERVER_PID: String(server.pid) });
    await until("it has reloaded", () => server.logs().includes("reloaded"));
    const [port, ca] = [Number(new URL(server.url).port), fs.readFileSync(NEW_CHAIN)];
    const socket = tls.connect({ host: "127.0.0.1", port, servername: "second", ca });
    await once(socket, "secureConnect");
    socket.destroy();
  });
}

test("PostgreSQL's own dump is restored under a running server", async (t) => {
  const env = { ...(await stores.PostgreSQL()), DUMP: newPath() };
  const server = await serve(t, env);
  const client = await open(t, server, key, "rows", { token: server.token("admin") });
  await client.insertMany(rowsOf(0, 300));
  await follow("own tools", env);
  await client.insertMany(rowsOf(300, 300));
  assert.match(await follow("Restore that", env), /rows: ok, 300 rows/);
  await agrees(client, rowsOf(0, 300));
});

test("the commands of the systemd unit and the Dockerfile start, reload and stop a server", async () => {
  const [unit, image] = [read("deploy/pope-server.service"), read("Dockerfile")];
  const line = (text, start) => RegExp(`^${start}(.+)`, "m").exec(text)[1];
  const moved = (text) => text.replace("/var/lib/pope", newPath()).replace("0.0.0.0:7673", "127.0.0.1:0");
  const imageEnv = Object.fromEntries(moved(line(image, "ENV ")).split(" ").map((pair) => pair.split("=")));
  for (const [[program, command, ...args], env] of [
    [moved(line(unit, "ExecStart=")).split(" "), { POPE_LISTEN: "127.0.0.1:0" }],
    [["ENTRYPOINT ", "CMD "].flatMap((start) => JSON.parse(line(image, start))), imageEnv],
  ]) {
    assert.deepEqual([path.basename(program), command], ["pope-server", "serve"]);
    assert.equal(env.POPE_LISTEN, "127.0.0.1:0");
    let log = "";
    const { child, listening, exited } = spawnServer(serverBinary, args, env, (text) => (log += text));
    try {
      const url = httpUrlOf(await listening);
      await shell(line(unit, "ExecReload=").replace("/bin/", ""), { MAINPID: String(child.pid) });
      await until("it has reloaded", () => log.includes("reloaded"));
      assert.equal((await fetch(`${url}/readyz`)).status, 200);
    } finally {
      child.kill("SIGTERM");
    }
    assert.equal((await exited).code, 0);
  }
  const build = line(image, "RUN cargo ").split(" --locked")[0].split(" ");
  assert.ok(read("scripts/lib/targets.mjs").includes(JSON.stringify(build).replaceAll(",", ", ")));
  assert.deepEqual(read(".github/workflows/ci.yml").match(/\brun:.*/g), ["run: .ci/run"]);
});
