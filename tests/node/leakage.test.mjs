// The attack benchmark, small. An attack that should fail has a control on which it succeeds.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { Chains } from "../../bench/leakage/attacker/chains.mjs";
import { postcodes, tableOf } from "../../bench/leakage/data.mjs";
import { best, runExperiment } from "../../bench/leakage/experiment.mjs";
import { generator } from "../../bench/leakage/workloads.mjs";
import { inRoot } from "../../scripts/lib/process.mjs";
import { dice } from "../support/dice.mjs";
import { tempFolder } from "../support/server.mjs";

const data = await postcodes(generator(1), 0.2);
const attack = (index, workload, marks, tables = data) =>
  runExperiment({ ...tables, granularity: 5, index, workload, marks, seed: 1 });
const between = (share, least, most) =>
  assert.ok(share >= least && share <= most, `${share} of the values were guessed`);

test("a clear tree gives the values away, and the folder and the socket show the same order", async () => {
  const [before, ...after] = await attack("clear", "narrow", [0, 1, 100]);
  between(best(before.folder), 0.05, 0.15);
  between(best(after[1].folder), 0.85, 1);
  for (const { folder, socket } of after) {
    assert.equal(folder["stored tree"], socket.routes);
    assert.ok("labels in pages by id" in folder && "labels in nodes by id" in folder);
    assert.equal(folder["positions in pages by id"], folder["labels in pages by id"]);
  }
});

test("a sealed folder gives away no more after queries than before, though the socket does", async () => {
  const [before, ...after] = await attack("plain", "narrow", [0, 1, 300]);
  between(after[1].socket.routes, 0.85, 1);
  for (const { folder } of after) {
    // A nonce that reads as a list of positions can make a few lucky guesses.
    between(best(folder), best(before.folder), best(before.folder) + 0.005);
    // The tree was stored, and no label could be found in it.
    assert.ok("sizes of pages by id" in folder && "sizes of nodes by id" in folder);
    assert.doesNotMatch(Object.keys(folder).join(), /labels|stored tree/);
  }
});

test("a coarse index gives away only the granule", async () => {
  const [{ socket }] = await attack("coarse", "narrow", [30]);
  between(socket.routes, 0.15, 0.4);
});

test("counts and histograms on a concealed index give nothing away", async () => {
  const [before, after] = await attack("concealed", "counts", [0, 300]);
  between(best(before.socket), 0.05, 0.15);
  assert.deepEqual(after, before);
});

test("wide fetches on a concealed index chain into order, but not on the disk", async () => {
  const [before, after] = await attack("concealed", "wide", [0, 200]);
  between(after.socket["chained fetches"], 0.8, 1);
  assert.deepEqual(after.folder, before.folder);
});

test("row sizes that follow the value give it away, if the prior has them", async () => {
  const fields = { n: { type: "number" }, text: { type: "text" } };
  const rows = Array.from({ length: 1000 }, (_, n) => ({ n, text: "x".repeat(40 * Math.floor(n / 100)) }));
  const secret = tableOf(fields, "n", rows);
  const blindly = async (known) =>
    (await attack("plain", "narrow", [0], { secret, known, tolerance: 50 }))[0].folder["no order"];
  between(await blindly(secret), 0.9, 1);
  between(await blindly(tableOf({ n: fields.n }, "n", rows)), 0.09, 0.11);
});

test("chains keep every fetch together, and end as the true order or its reverse", () => {
  for (let seed = 0; seed < 100; seed++) {
    const roll = dice(seed);
    const order = [];
    for (let row = 0; row < 30; row++) order.splice(roll(row + 1), 0, row);
    const [chains, fetches] = [new Chains(30), []];
    const pairs = order.slice(1).map((row, at) => [order[at], row]);
    const runs = Array.from({ length: 25 }, () => order.slice(roll(30)).slice(0, 1 + roll(12)));
    for (const fetch of [...runs, ...pairs]) {
      chains.add(fetch);
      fetches.push(fetch);
      const found = chains.list().flat(2);
      for (const places of fetches.map((rows) => rows.map((row) => found.indexOf(row)))) {
        assert.equal(Math.max(...places) - Math.min(...places), places.length - 1, `seed ${seed}`);
      }
    }
    const [chain] = chains.list();
    assert.deepEqual(
      chain[0][0] === order[0] ? chain : chain.reverse(),
      order.map((row) => [row]),
      `seed ${seed}`,
    );
  }
});

test("the attacker imports neither the package nor the rest of the benchmark", () => {
  const folder = inRoot("bench/leakage/attacker");
  const sources = fs.readdirSync(folder).map((file) => fs.readFileSync(path.join(folder, file), "utf8"));
  const imported = [...sources.join("").matchAll(/(?:from |import\()"([^"]+)"/g)].map(([, name]) => name);
  assert.deepEqual([...new Set(imported.filter((name) => !name.startsWith("./")))].sort(), [
    "node:fs",
    "node:path",
    "sql.js",
  ]);
});

test("the command attacks two files of the user's, and names what is wrong with its input", () => {
  const folder = tempFolder();
  const lines = Array.from({ length: 500 }, (_, n) => `row ${n},${n}\n`).join("");
  fs.writeFileSync(path.join(folder, "a.csv"), `name,pay\n${lines}blank,\n`);
  fs.writeFileSync(path.join(folder, "b.csv"), `name,wage\n${lines}`);
  const command = (more) => {
    const args = `--file a.csv --column pay --prior b.csv --prior-column wage --tolerance 50 ${more}`.split(" ");
    const options = { env: { ...process.env, INIT_CWD: folder }, encoding: "utf8" };
    return spawnSync(process.execPath, [inRoot("bench/leakage/main.mjs"), ...args], options);
  };
  const { stdout, stderr } = command("--indexes plain --workloads dashboard --queries 40,0 --images plots");
  assert.match(
    stdout,
    /share of 500 values.*\| plain +\| dashboard +\| socket +\| +2\d\.\d% \| +(9\d|100)\.\d% \|/s,
    stderr,
  );
  assert.ok(fs.existsSync(path.join(folder, "plots/leakage.svg")));
  for (const [more, message] of [
    ["--file c.csv", /c\.csv: there is no such file/],
    ["--column salary", /no column is named "salary"\. It has: name, pay/],
    ["--column name", /"name" holds text values/],
    ["--tolerance 0", /--tolerance must be a number above 0/],
    ["--queries 1,x", /--queries takes whole numbers/],
    ["--indexes hidden", /"hidden" is not one of/],
  ]) {
    const refused = command(more);
    assert.equal(refused.status, 1);
    assert.match(refused.stderr, message);
  }
});
