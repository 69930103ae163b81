// The `pope` command, as far as it needs no server.

import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs";
import { test } from "node:test";
import { cliPath, jsonLines, pope, popeOnTerminal, start, startPope, tempFile } from "./support.mjs";

const CONTROL = /(?![\n])\p{Cc}|\u202e/u;

test("inspect prints rows on stdout, and the schema and nulls on stderr", async () => {
  const file = tempFile("name,pay,hired\nAda,$1.50,13/01/2024\nBo,N/A,\n");
  const { status, stdout, stderr } = await pope(["inspect", file]);
  assert.equal(status, 0);
  assert.deepEqual(jsonLines(stdout), [
    { name: "Ada", pay: "1.50", hired: "2024-01-13" },
    { name: "Bo", pay: null, hired: null },
  ]);
  assert.match(stderr, /pay +decimal:2 +1 "N\/A"/);
  assert.match(stderr, /hired +date, day first +1 empty/);
  assert.doesNotMatch(stderr, CONTROL);
});

test("inspect runs without the client package beside it", async () => {
  const alone = tempFile(fs.readFileSync(cliPath), "pope.mjs");
  const { stdout } = await start(process.execPath, [alone, "inspect", "-"], { input: "a,b\nx,1\n" }).done;
  assert.equal(stdout, '{"a":"x","b":1}\n');
});

test("the machine's locale and time zone change nothing", async () => {
  const file = tempFile(`at,n\n${"2024-03-10 02:30:00,1.5\n".repeat(1200)}`);
  const run = (env) => pope(["inspect", file], { env });
  const plain = await run({ TZ: "UTC", LC_ALL: "C" });
  assert.match(plain.stdout, /02:30:00.000Z/);
  assert.deepEqual(await run({ TZ: "America/New_York", LC_ALL: "de_DE.UTF-8" }), plain);
});

test("the flags that a message offers settle it when pasted into a shell", async () => {
  const file = tempFile('"it\'s $(due) = now",Net pay\n01/02/2024,"1,234"\n');
  const stopped = await pope(["inspect", file]);
  assert.deepEqual([stopped.status, stopped.stdout], [3, ""]);
  const flags = [...stopped.stderr.matchAll(/^ {2}(--.*?(?:=mdy|=comma)['"]) /gm)].map(([, flag]) => flag);
  assert.equal(flags.length, 2, stopped.stderr);
  const { stdout } = await start("sh", [
    "-c",
    `"$0" "$1" inspect "$2" ${flags.join(" ")}`,
    process.execPath,
    cliPath,
    file,
  ]).done;
  assert.deepEqual(jsonLines(stdout), [{ "it's $(due) = now": "2024-01-02", "Net pay": "1.234" }]);
});

test("a bad cell is listed with its line and column, and can be skipped", async () => {
  const file = tempFile("name,pay\nA,1\nB,2\nC,oops\nD,4\n");
  const stopped = await pope(["inspect", file]);
  assert.deepEqual([stopped.status, stopped.stdout], [3, ""]);
  assert.match(stopped.stderr, /line 4, column "pay": not a number: "oops"[^]*--skip-bad-rows/);
  const skipped = await pope(["inspect", file, "--skip-bad-rows"]);
  assert.equal(jsonLines(skipped.stdout).length, 3);
  assert.match(skipped.stderr, /Skipping 1 bad row/);
});

test("control characters in names, values and bad cells are escaped on both streams", async () => {
  const nasty = "a\x1b[2J\x07\x9b\x7f\u202eb";
  const file = tempFile(`${nasty},n\n${nasty},1\nx,2\nx,3\nx,${nasty}\n`);
  const { stdout, stderr } = await pope(["inspect", file, "--skip-bad-rows"]);
  assert.doesNotMatch(stdout + stderr, CONTROL);
  assert.deepEqual(jsonLines(stdout)[0], { [nasty]: nasty, n: 1 });
});

test("a closed pipe ends the command quietly", async () => {
  const { child, done } = startPope(["inspect", tempFile(`a,b\n${"x,1\n".repeat(200_000)}`)]);
  await once(child.stdout, "data");
  child.stdout.destroy();
  const { status, stderr } = await done;
  assert.equal(status, 0);
  assert.doesNotMatch(stderr, /EPIPE|pope:/);
});

test("a terminal gets a progress bar, which is erased before the report", async () => {
  const { stdout } = await popeOnTerminal(["inspect", "--schema-only", tempFile(`a,b\n${"x,1\n".repeat(400_000)}`)]);
  assert.match(stdout, /Inspecting \[#+-+\] +65%/);
  assert.ok(stdout.includes("\r\x1b[K400,000 rows"));
});

test("every command has help with an example", async () => {
  const commands = ["keygen", "inspect", "import", "query", "totals", "export", "list", "schema", "leakage", "rekey", "drop"];
  for (const command of commands) {
    const { status, stdout } = await pope([command, "--help"]);
    assert.equal(status, 0);
    assert.match(stdout, new RegExp(`Examples?:\\n {2}pope ${command}`));
  }
  assert.match((await pope(["--help"])).stdout, /Exit codes/);
});

test("wrong usage exits with 2 and an unreadable file with 3, each with its cause", async () => {
  const file = tempFile("salary,b\n1,2\n");
  for (const [args, expected, cause] of [
    [[], 2, /Usage/],
    [["qeury"], 2, /Did you mean query/],
    [["import", file], 2, /--collection/],
    [["inspect", file, "--date-order", "dym"], 2, /--date-order must be one of/],
    [["query", "a", "--field", "b", "--limit", "x"], 2, /whole number/],
    [["export", "a"], 2, /No key/],
    [["inspect", `${file}.absent`], 3, /no such file/],
    [["inspect", `${file}/..`], 3, /Cannot read/],
    [["inspect", file, "--type", "salry=text"], 3, /Did you mean "salary"/],
  ]) {
    const { status, stderr } = await pope(args);
    assert.equal(status, expected, args.join(" "));
    assert.match(stderr, cause);
  }
});

test("a secret given as an argument is refused and not repeated", async () => {
  for (const args of [["--passphrase=hunter2"], ["--token", "hunter2"], ["--key-file", "hunter2"]]) {
    const { status, stderr } = await pope(["list", ...args]);
    assert.equal(status, 2);
    assert.doesNotMatch(stderr, /hunter2/);
  }
});
