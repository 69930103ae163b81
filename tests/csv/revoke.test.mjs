// `pope rekey` with a new key, against the real server.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { after, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { connect, Key } from "pope-wasm";
import { startServer, tempFolder } from "../support/server.mjs";
import { folderBytes } from "../support/watch.mjs";
import { cliPath, pope, start, startPope, tempFile } from "./support.mjs";

const server = await startServer();
const key = await Key.generate();
const env = { POPE_URL: server.url, POPE_KEY: key.export() };
const db = await connect(server.url, { key });
after(() => db.close().then(() => server.stop()));

async function filled(name, rows) {
  const collection = await db.collection(name, {
    fields: { n: { type: "number", index: true }, note: { type: "text" } },
  });
  await collection.insertMany(Array.from({ length: rows }, (_, n) => ({ n, note: "x".repeat(500) })));
}

async function newKeyFile() {
  const file = path.join(tempFolder(), "new.key");
  assert.equal((await pope(["keygen", "--out", file])).status, 0);
  return [file, { key: await Key.parse(fs.readFileSync(file, "utf8")) }];
}

async function opensOnlyWith(name, secret, rows) {
  await assert.rejects(db.collection(name), { code: "WRONG_KEY" });
  const found = await (await db.collection(name, undefined, secret)).where("n", {}).toArray();
  assert.deepEqual(
    found.map(({ n }) => n),
    Array.from({ length: rows }, (_, n) => n),
  );
}

test("a new key from a file or a variable, or a passphrase, revokes the old key, and a rerun succeeds", async () => {
  const [[file, inFile], other] = [await newKeyFile(), await Key.generate()];
  const passphrase = "nine grey herons on the weir";
  for (const [name, flags, variables, secret] of [
    ["file", ["--new-key-file", file], {}, inFile],
    ["variable", [], { POPE_NEW_KEY: other.export() }, { key: other }],
    ["passphrase", [], { POPE_NEW_PASSPHRASE: passphrase }, { passphrase }],
  ]) {
    await filled(name, 50);
    for (let run = 0; run < 2; run++) {
      const { status, stderr } = await pope(["rekey", name, "--index", "note", ...flags], {
        env: { ...env, ...variables },
      });
      assert.equal(status, 0, stderr);
      assert.match(stderr, /Encrypted 50 rows[^]*Only the new/);
      assert.doesNotMatch(stderr, /popekey1|herons/);
      await opensOnlyWith(name, secret, 50);
    }
  }
});

test("a run that is killed midway leaves the old key working, and the same command finishes it", async () => {
  const [file, secret] = await newKeyFile();
  await filled("killed", 60_000);
  const [args, before] = [["rekey", "killed", "--new-key-file", file], folderBytes(server.data)];
  const { child, done } = startPope(args, { env });
  while (child.exitCode === null && folderBytes(server.data) < before + (2 << 20)) await sleep(2);
  child.kill("SIGKILL");
  assert.equal((await done).status, null, "it was killed before it had finished");
  assert.equal(await (await db.collection("killed")).count(), 60_000);

  const { status, stderr } = await pope(args, { env });
  assert.equal(status, 0, stderr);
  await opensOnlyWith("killed", secret, 60_000);
});

test("a new key that is doubtful, or could be lost, changes nothing", async () => {
  await filled("kept", 3);
  const [[file], text] = [await newKeyFile(), (await Key.generate()).export()];
  for (const [flags, variables, expected, cause] of [
    [["--new-key", text], {}, 2, /Set POPE_NEW_KEY instead/],
    [["--new-passphrase=hunter2"], {}, 2, /Set POPE_NEW_PASSPHRASE instead/],
    [["--new-key-file", text], {}, 2, /no such file/],
    [["--new-key-file", tempFile(text.slice(0, 30))], {}, 4, /--new-key-file holds no valid key/],
    [["--new-key-file", file], { POPE_NEW_KEY: text }, 2, /Both --new-key-file and POPE_NEW_KEY/],
    [[], { POPE_NEW_KEY: text, POPE_NEW_PASSPHRASE: "hunter2" }, 2, /Unset one/],
    [[], { POPE_NEW_KEY: "" }, 2, /POPE_NEW_KEY is set, but empty/],
    [[], { POPE_NEW_KEY: env.POPE_KEY }, 2, /nothing would be revoked/],
    [["--new-key-file", file], { POPE_KEY: text }, 4, /WRONG_KEY/],
  ]) {
    const { status, stderr } = await pope(["rekey", "kept", ...flags], { env: { ...env, ...variables } });
    assert.equal(status, expected, stderr);
    assert.match(stderr, cause);
    assert.ok(!stderr.includes(text.slice(10, 30)) && !stderr.includes("hunter2"));
  }
  const line = '"$0" "$1" keygen | "$0" "$1" rekey kept --new-key-file /dev/stdin';
  const piped = await start("sh", ["-c", line, process.execPath, cliPath], { env }).done;
  assert.equal(piped.status, 2);
  assert.match(piped.stderr, /A key from a pipe would be lost/);
  assert.equal(await (await db.collection("kept")).count(), 3);
});
