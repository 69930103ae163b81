import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { gzipSync } from "node:zlib";
import { parquetWriteBuffer } from "hyparquet-writer";
import { inspect } from "pope-wasm/csv";
import { workbook, zip } from "../csv/archives.mjs";
import {
  box,
  button,
  choose,
  confirm,
  count,
  exported,
  makeKey,
  pick,
  query,
  sees,
  summarize,
  tableRows,
  upload,
  useDashboard,
} from "./support.mjs";

const start = useDashboard();

const importButton = (page) => page.getByRole("button", { name: /^Encrypt and import/ });

test("an uploaded file is previewed, settled, warned about, and stored as it was settled", async (t) => {
  const { page, client, enter } = await start(t);
  const lines = Array.from(
    { length: 300 },
    (_, n) => `${n},0${(n % 9) + 1}/02/2020,${"ABC"[n % 3]},${1000 + ((n * 37) % 300)}`,
  );
  await enter();
  await upload(page, "Staff list.csv", ["id,joined,team,zip", ...lines].join("\n"));
  await sees(page, 'Column "joined" reads two ways');
  assert.ok(await importButton(page).isDisabled());
  await page.getByRole("button", { name: /^Month first/ }).click();
  await sees(page, "2020-01-02");
  assert.deepEqual((await tableRows(page, "Preview"))[2], ["2", "2020-03-02", "C", "1074"]);

  await box(page, "Index team").check();
  await sees(page, "It has only 3 distinct values");
  await box(page, "Index team").uncheck();
  await box(page, "Index id").check();
  await sees(page, "Its values follow the order of the rows");
  await box(page, "Index id").uncheck();
  await box(page, "Index joined").check();
  await page.locator(".working").waitFor({ state: "detached" });
  await pick(page, "Type of zip", "text");
  await importButton(page).click();
  assert.equal(await query(page, "joined", "2020-09-01", ""), "33");

  const { fields } = await (await client()).collection("Staff-list");
  assert.deepEqual(
    Object.entries(fields).map(([name, { type, index }]) => [name, type, Boolean(index)]),
    [
      ["id", "number", false],
      ["joined", "date", true],
      ["team", "text", false],
      ["zip", "text", false],
    ],
  );
});

test("an index is concealed unless a tree is chosen, and a second file replaces or updates, and never doubles", async (t) => {
  const { page, client, enter } = await start(t);
  const offer = async (...lines) => {
    await button(page, "Import data").click();
    await upload(page, "staff.csv", ["id,pay,age", ...lines].join("\n"));
  };
  const db = await client();
  const reopen = () => db.collection("staff");
  const stored = async () =>
    (await (await reopen()).scan().orderBy("id").toArray()).map((row) => Object.values(row).join());
  await enter();
  await offer("1,100,30", "2,200,40", "3,300,50");
  await box(page, "Index age").check();
  await sees(page, "Concealed (recommended)");
  await choose(page, "Tree");
  await box(page, "Index pay").check();
  await importButton(page).click();
  assert.equal(await count(page), "3");
  let staff = await reopen();
  assert.deepEqual([staff.fields.pay.index, staff.fields.age.index], [{ conceal: true }, true]);
  await staff.addMember("analyst");

  await offer("1,many,30");
  await sees(page.getByRole("alert"), "pay");
  await choose(page, "Replace its rows");
  assert.ok(await importButton(page).isDisabled(), "a file that does not fit deletes nothing");
  await button(page, "Choose another file").click();

  // The second time, the very file has been imported before.
  for (const lines of [
    ["1,111,30", "2,200,40"],
    ["1,100,30", "2,200,40", "3,300,50"],
  ]) {
    await offer(...lines);
    await sees(page, "This collection exists");
    assert.ok(await importButton(page).isDisabled());
    await choose(page, "Replace its rows");
    await importButton(page).click();
    await button(page, "Replace").click();
    assert.equal(await count(page), String(lines.length));
    assert.deepEqual(await stored(), lines);
  }

  for (const pay of [222, 223]) {
    await offer(`2,${pay},40`, "4,400,60");
    await choose(page, "Update by primary key");
    if (pay === 222) await pick(page, "Primary key", "id");
    await importButton(page).click();
    assert.equal(await count(page), "4");
    assert.deepEqual(await stored(), ["1,100,30", `2,${pay},40`, "3,300,50", "4,400,60"]);
  }
  staff = await reopen();
  assert.deepEqual([staff.primaryKey, await staff.members()], ["id", [{ name: "analyst", access: "full" }]]);

  await staff.migrate({ fields: { ...staff.fields, age: { ...staff.fields.age, index: { granularity: 10 } } } });
  await button(page, "Import data").click();
  await upload(page, "staff.csv", "id,pay,age,team\n7,700.25,70,Fire");
  await sees(page.getByRole("alert"), "1 column that the collection lacks");
  await choose(page, "Replace its rows and columns");
  await importButton(page).click();
  await button(page, "Replace").click();
  assert.equal(await count(page), "1");
  staff = await reopen();
  assert.deepEqual(
    [await stored(), staff.fields.pay.index, staff.fields.age.index, staff.primaryKey, (await staff.members()).length],
    [["7,700.25,70,Fire"], { conceal: true }, { granularity: 10 }, "id", 1],
  );
});

test("a dropped file that is no table is refused with a reason, and nothing is stored", async (t) => {
  const { page, client, enter } = await start(t);
  await enter();
  const dataTransfer = await page.evaluateHandle(() => {
    const transfer = new DataTransfer();
    transfer.items.add(new File([], "empty.csv"));
    return transfer;
  });
  await page.locator(".drop").dispatchEvent("drop", { dataTransfer });
  await sees(page.getByRole("alert"), /empty/);
  assert.equal(await importButton(page).count(), 0);
  assert.deepEqual(await (await client()).collections(), []);
});

test("a cancelled import resumes, and stores each row once", async (t) => {
  const { page, server, client, enter } = await start(t);
  await enter();
  // A paused server holds the import open for as long as the click takes.
  process.kill(server.pid, "SIGSTOP");
  try {
    await box(page, "Rows to generate").selectOption("10000");
    await button(page, "Generate payroll").click();
    await page.getByRole("progressbar").waitFor();
    await button(page, "Cancel").click();
    await sees(page, "The import stopped");
  } finally {
    process.kill(server.pid, "SIGCONT");
  }
  await button(page, "Resume").click();
  await sees(page, "10,000 rows · 4 columns");
  const rows = await (await (await client()).collection("synthetic-payroll")).scan().toArray();
  assert.deepEqual([rows.length, new Set(rows.map(({ employee }) => employee)).size], [10_000, 10_000]);
});

test("HTML in a cell, a column's name or a file's name shows as text", async (t) => {
  const { page, enter } = await start(t);
  const [name, cell] = ["<i id=markup>name</i>", "<img id=markup src=icon.svg>"];
  const noMarkup = async () => assert.equal(await page.locator("#markup").count(), 0);
  await enter();
  await upload(page, "<b id=markup>.csv", `${name},__proto__\n${cell},1\nplain,2\n`);
  await box(page, `Index ${name}`).check();
  assert.deepEqual((await tableRows(page, "Preview"))[0], [cell, "1"]);
  await noMarkup();
  await importButton(page).click();
  await query(page, name, cell, cell);
  assert.deepEqual(await tableRows(page), [[cell, "1"]]);
  await sees(page.getByRole("columnheader"), name);
  await button(page, "Edit row 1").click();
  assert.equal(await box(page, name).inputValue(), cell);
  await noMarkup();
  await page.keyboard.press("Escape");
  await summarize(page, name, "__proto__");
  assert.deepEqual(await tableRows(page, "Groups"), [[cell, "1", "1", "1.00", "1"]]);
  await noMarkup();
});

test("no request or frame holds the key or any plaintext, or goes to a third party", async (t) => {
  const { page, context, server, link, token } = await start(t);
  const [requests, frames, hosts] = [[], [], new Set()];
  context.on("request", (request) => {
    if (request.url().startsWith("blob:")) return;
    hosts.add(new URL(request.url()).host);
    requests.push(request.allHeaders().then((headers) => JSON.stringify([request.url(), headers, request.postData()])));
  });
  page.on("websocket", (socket) => {
    hosts.add(new URL(socket.url()).host);
    requests.push(socket.url());
    for (const event of ["framesent", "framereceived"])
      socket.on(event, ({ payload }) => frames.push(Buffer.from(payload)));
  });

  await page.goto(link);
  const key = await makeKey(page);
  const lines = Array.from({ length: 200 }, (_, n) => `Patient-${n},${7_654_321 + ((n * 37) % 200)}`);
  await upload(page, "ward-file.csv", ["surname_column,reading_column", ...lines].join("\n"));
  await box(page, "Index reading_column").check();
  await choose(page, "Tree");
  await box(page, "Collection name").fill("visible-name");
  await importButton(page).click();
  assert.equal(await query(page, "reading_column", "7654400", "7654409"), "10");
  assert.match(await exported(page), /Patient-\d+,7654400/);
  await button(page, "Edit row 1").click();
  await box(page, "surname_column").fill("Patient-renamed");
  await confirm(page, "Save");
  await box(page, "Search").fill("Patient-");
  await summarize(page, "reading_column");
  await choose(page, "What the server knows");
  await sees(page, /^Position/);

  const http = (await Promise.all(requests)).join("\n");
  const record = Buffer.concat([Buffer.from(http), ...frames]);
  assert.ok(frames.length > 20 && record.includes("visible-name") && record.includes(token), "frames are recorded");
  assert.ok(!http.includes(token));
  assert.deepEqual([...hosts], [new URL(server.url).host]);
  const bound = Buffer.from(new Float64Array([7_654_400]).buffer);
  for (const secret of [
    key,
    key.slice(-20),
    "Patient-",
    "_column",
    "ward-file",
    "7654400",
    bound,
    Buffer.from(bound).reverse(),
  ]) {
    assert.ok(!record.includes(secret), `the record holds ${secret}`);
  }
});

test("a workbook's sheet is chosen, imported and exported, with libraries fetched only then", async (t) => {
  const { page, context, enter } = await start(t);
  const fetched = [];
  context.on("request", (request) =>
    fetched.push(...(/\/(zip|workbook|parquet|gzip|encodings)-/.exec(request.url())?.slice(1) ?? [])),
  );
  await enter();
  await upload(page, "plain.csv", "a,b\nx,1");
  await importButton(page).waitFor();
  assert.deepEqual(fetched, []);
  await button(page, "Choose another file").click();

  const staff = [
    ["name", "hired", "pay"],
    ["=Ada", { v: 45322, format: 14 }, { v: 1.5, format: 4 }],
    ["Bo", null, 2],
  ];
  await upload(
    page,
    "staff.xlsx",
    workbook({
      Teams: [
        ["team", "size"],
        ["Fire", 3],
      ],
      Staff: staff,
    }),
  );
  await button(page, 'Read "Staff" (keeps 2 rows)').click();
  await box(page, "Index pay").check();
  await importButton(page).click();
  assert.equal(await query(page, "pay", "1", "1.75"), "1");
  await button(page, "Export").click();
  const [file] = await Promise.all([page.waitForEvent("download"), button(page, "Export Excel").click()]);
  assert.equal(file.suggestedFilename(), "staff.xlsx");
  const { sample } = await inspect(await fs.openAsBlob(await file.path()));
  assert.deepEqual(sample, [{ name: "=Ada", hired: "2024-01-31", pay: "1.50" }]);
  assert.deepEqual([...new Set(fetched)].sort(), ["workbook", "zip"]);
});

test("Parquet, JSON in gzip and a Czech file in a zip are previewed", async (t) => {
  const { page, enter } = await start(t);
  await enter();
  const columnData = [
    { name: "word", data: ["Příjem"] },
    { name: "n", data: [7] },
  ];
  for (const content of [
    parquetWriteBuffer({ columnData }),
    gzipSync('{"data":[{"word":"Příjem","n":7}]}'),
    zip({ "a.csv": Buffer.from("Zpr\xe1va;\xc8\xe1stka\nP\xf8\xedjem;7", "latin1") }),
  ]) {
    await upload(page, "data.csv", content);
    await importButton(page).waitFor();
    assert.deepEqual(await tableRows(page, "Preview"), [["Příjem", "7"]]);
    await button(page, "Choose another file").click();
  }
});

test("a code page that was guessed can be corrected", async (t) => {
  const { page, enter } = await start(t);
  await enter();
  await upload(page, "towns.csv", Buffer.from("town,n\nGy\xf5r,1", "latin1"));
  await sees(page, "Gyõr");
  await box(page, "Encoding").selectOption("windows-1250");
  await sees(page, "Győr");
});

test("a first row that was taken for the header can be made a row, and an index on date-like text is warned about", async (t) => {
  const { page, enter } = await start(t);
  await enter();
  await upload(page, "log.csv", "Ada,3/25/2024 9:30 CST\nBo,3/26/2024 9:30 CST");
  await sees(page, "resembles the rows below");
  await button(page, "The first row is data, not names").click();
  await box(page, "Index column_2").check();
  await sees(page, "It looks like dates, but is read as text");
  assert.equal((await tableRows(page, "Preview")).length, 2);
});
