// Start-up, objects, and the commands, on PostgreSQL with a bucket.

import assert from "node:assert/strict";
import path from "node:path";
import { test } from "node:test";
import { Key } from "pope-wasm";
import { startServer, tempFolder } from "../support/server.mjs";
import { attempt, succeeds } from "./support/commands.mjs";
import { freePort, until } from "./support/daemon.mjs";
import { PASSWORD, startPostgres } from "./support/postgres.mjs";
import { SECRET_KEY, startSeaweed } from "./support/seaweed.mjs";
import { agrees, idsOf, open, readiness, rowsOf, startServers } from "./support/servers.mjs";

const [postgres, seaweed] = await Promise.all([startPostgres(), startSeaweed()]);
const key = await Key.generate();
const LONG = "x".repeat(900);

async function newStore() {
  const database = await postgres.database();
  const env = { POPE_DATABASE: database.url(), ...seaweed.env(database.name) };
  return { database, env, objects: () => seaweed.objects(database.name) };
}

async function refuses(env, args, message) {
  const { code, output } = await attempt(env, ...args);
  assert.equal(code, 1, output);
  assert.match(output, message);
  assert.doesNotMatch(output, /s3cret/);
}

test("a bad URL or credential stops start-up with a message that shows no password", async () => {
  assert.match(PASSWORD + SECRET_KEY, /^s3cret.*s3cret/);
  const { database, env } = await newStore();
  const [url, closed] = [database.url(), await freePort()];
  for (const [changes, message] of [
    [{ POPE_DATABASE: url.replace("postgres:", "mysql:") }, /must start with postgres:/],
    [{ POPE_DATABASE: url.replace(PASSWORD, "s3cret/s3cret") }, /%2F/],
    [{ POPE_DATABASE: url.replace(PASSWORD, "s3cret@s3cret") }, /%40/],
    [{ POPE_DATABASE: url.replace("@", "") }, /host, port or option is not valid/],
    [{ POPE_DATABASE: `${url}?s3cret` }, /its options are/],
    [{ POPE_DATABASE: url.replace(PASSWORD, "s3cret-but-wrong") }, /password authentication failed for user "pope"/],
    [{ POPE_DATABASE: `${url}_typo` }, /database "\w+_typo" does not exist/],
    [{ POPE_DATABASE: url.replace(String(postgres.port), String(closed)) }, /cannot connect.*refused/],
    [{ POPE_DATABASE: undefined }, /--segments needs --database/],
    [{ POPE_SEGMENTS: "s3://id:s3cret@pope" }, /must be s3:\/\/BUCKET/],
    [{ POPE_SEGMENTS: "s3://absent" }, /no such bucket/],
    [{ AWS_SECRET_ACCESS_KEY: "s3cret-but-wrong" }, /credentials were refused/],
    [{ AWS_ACCESS_KEY_ID: "pope-test\n" }, /line break/],
    [{ AWS_ENDPOINT_URL: `http://id:s3cret@127.0.0.1:${closed}` }, /no user or password/],
    [{ AWS_ENDPOINT_URL: `http://127.0.0.1:${closed}` }, /cannot write to s3:.*refused/],
  ]) {
    await refuses({ ...env, POPE_STORE_TIMEOUT: "2s", ...changes }, ["serve"], message);
  }
  assert.doesNotMatch(await succeeds(env, "serve", "--help"), /s3cret/);
});

test("a database without POPE's tables, or with newer ones, is refused and left alone", async () => {
  const { database, env } = await newStore();
  await refuses(env, ["check"], /holds no POPE data/);
  assert.equal(await database.count("pg_tables WHERE tablename LIKE 'pope%'"), 0);
  await (await startServer({ env })).stop();
  await database.sql("INSERT INTO pope_migrations SELECT max(format) + 1 FROM pope_migrations");
  await refuses(env, ["serve"], /UNSUPPORTED_VERSION.*upgrade pope-server/);
});

test("TLS to the database checks its certificate and its name", async (t) => {
  const database = await postgres.database();
  const url = `${database.url().replace(`:${PASSWORD}`, "")}?sslmode=verify-full`;
  const at = (POPE_DATABASE) => ({ POPE_DATABASE, PGPASSWORD: PASSWORD });
  await refuses(at(url), ["serve"], /does not support TLS/);
  const trusting = `${url}&sslrootcert=${await postgres.secure()}`;
  await refuses(at(url), ["serve"], /UnknownIssuer/);
  await refuses(at(trusting.replace("127.0.0.1", "localhost")), ["serve"], /not valid for name/);

  const [server] = await startServers(t, 1, at(`${trusting}&channel_binding=require`));
  const client = await open(t, server, key);
  await client.insertMany(rowsOf(0, 100));
  await agrees(client, rowsOf(0, 100));
  const encrypted = "SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE usename = 'pope'";
  assert.equal(await database.sql(`${encrypted} AND datname = current_database()`), "t");
});

test("compaction moves the log to objects, which a server must then be told about", async (t) => {
  const { database, env, objects } = await newStore();
  const [plain] = await startServers(t, 1, { POPE_DATABASE: env.POPE_DATABASE, POPE_CACHE_MIB: "1" });
  const [rows, client] = [rowsOf(0, 12_000, LONG), await open(t, plain, key)];
  await client.insertMany(rows);
  await succeeds(env, "compact");
  assert.ok((await objects()).length >= 3);
  const share = "SELECT sum(coalesce(length(rows), 0))::float / sum(bytes) FROM pope_pages";
  assert.ok(Number(await database.sql(share)) < 0.1);

  await assert.rejects(client.scan().toArray(), { code: "STORAGE", message: /restart this server with --segments/ });
  assert.equal(await readiness(plain), 503);
  await refuses({ POPE_DATABASE: env.POPE_DATABASE }, ["serve"], new RegExp(`add --segments ${env.POPE_SEGMENTS}`));
  await refuses({ ...env, POPE_SEGMENTS: "s3://pope/elsewhere" }, ["serve"], /keeps its objects in s3:/);
  await plain.restart({ env });
  await agrees(client, rows, 3000, 3100);
  assert.deepEqual(idsOf(await client.scan().toArray()), idsOf(rows));
});

test("objects go with the rows that they hold, and a running query carries on", async (t) => {
  const { database, env, objects } = await newStore();
  const [server] = await startServers(t, 1, { ...env, POPE_CACHE_MIB: "1" });
  const [rows, client] = [rowsOf(0, 20_000, LONG), await open(t, server, key)];
  await client.insertMany(rows);
  await succeeds(env, "compact");
  const [{ sealed }] = await client.peek(1);
  const isStored = async () =>
    (await Promise.all((await objects()).map(seaweed.get))).some((all) => all.includes(sealed));
  assert.ok(await isStored());

  const [before, first] = [await objects(), await client.scan().first()];
  const isDoomed = ({ id }) => id === first.id || id % 200 === 0;
  await client.scan().filter(isDoomed).delete();
  const found = [];
  for await (const row of client.scan()) if (found.push(row) === 1) await succeeds(env, "compact");
  assert.deepEqual(idsOf(found), idsOf(rows.filter((row) => !isDoomed(row))));
  assert.ok(!(await isStored()));
  const after = await objects();
  assert.ok(after.length >= 4 && !after.some((name) => before.includes(name)));

  await client.rekey();
  await succeeds(env, "compact");
  assert.ok(!(await objects()).some((name) => after.includes(name)));
  assert.match(await succeeds(env, "check"), new RegExp(`rows: ok, ${found.length} rows`));

  await client.db.drop("rows");
  const tables = ["collections", "pages", "objects", "receipts", "trees", "nodes", "buffers", "lines"];
  tables.push("branches", "removals");
  const left = `(${tables.map((table) => `SELECT collection FROM pope_${table}`).join(" UNION ALL ")}) AS everything`;
  await until("nothing is left", async () => (await database.count(left)) === 0);
  assert.deepEqual(await objects(), []);
});

test("orphaned objects are removed, and one that is still being written is not", async (t) => {
  const { database, env, objects } = await newStore();
  await startServers(t, 1, { ...env, POPE_COMPACT_GRACE: "1s" });
  const folder = `${database.name}/${await database.sql("SELECT id FROM pope_store")}/7`;
  const [abandoned, pending, stray] = [1, 2, 3].map((number) => `${folder}/000000000000000${number}`);
  for (const name of [abandoned, pending, stray]) await seaweed.put(name, "contents");
  await database.sql(`INSERT INTO pope_objects (collection, object, lane, label_bytes, created)
    VALUES (7, 1, 1, 0, now() - interval '1 hour'), (7, 2, 1, 0, now())`);
  await until("the server removes the abandoned one", async () => !(await objects()).includes(abandoned));
  await succeeds(env, "compact");
  assert.deepEqual(await objects(), [pending]);
});

test("copy moves a data folder up with its trees and receipts, and backup brings it back", async (t) => {
  const { env, objects } = await newStore();
  const local = await startServer();
  const [rows, client] = [rowsOf(0, 6000, LONG), await open(t, local, key)];
  await open(t, local, key, "empty");
  await client.insertMany(rows, { id: "import" });
  await client.rekey();
  await client.where("n", { lt: 500 }).delete();
  const live = rows.filter(({ n }) => n >= 500);
  await agrees(client, live, 4000, 4100);
  const leakage = await client.leakage("n");
  const copy = ["copy", "--data", local.data];
  await refuses(env, copy, /another pope-server is using/);
  await local.stop();

  async function isTheSame(server) {
    const moved = await open(t, server, key);
    assert.deepEqual(await moved.db.collections(), ["empty", "rows"]);
    assert.deepEqual(await moved.leakage("n"), leakage);
    await moved.insertMany(rows, { id: "import" });
    assert.deepEqual(idsOf(await moved.scan().toArray()), idsOf(live));
    return moved;
  }
  assert.match(await succeeds(env, ...copy), new RegExp(`rows: copied and verified, ${live.length} rows`));
  assert.ok((await objects()).length > 0);
  assert.match(await succeeds(env, ...copy), /rows: already there and equal/);
  const [server] = await startServers(t, 1, env);
  const moved = await isTheSame(server);

  const data = path.join(tempFolder(), "backup");
  await succeeds(env, "backup", data);
  assert.match(await succeeds({}, "check", "--data", data), /ok: 2 checked/);
  await isTheSame(await startServer({ data }));

  await moved.insertMany(rowsOf(6000, 1));
  await refuses(env, copy, /rows: CONFLICT.*different collection/);
  await succeeds(env, "reindex");
  assert.equal((await moved.leakage("n")).pivots, 0);
  await agrees(moved, [...live, ...rowsOf(6000, 1)], 4000);
});

test("a copy that does not read back the same is not published", async (t) => {
  const { database, env } = await newStore();
  const local = await startServer();
  await (await open(t, local, key)).insertMany(rowsOf(0, 100));
  await local.stop();
  await (await startServer({ env })).stop();
  await database.sql(`
    CREATE FUNCTION garble() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      NEW.rows = set_bit(NEW.rows, 99, 1 - get_bit(NEW.rows, 99)); RETURN NEW;
    END $$;
    CREATE TRIGGER garble BEFORE INSERT ON pope_pages FOR EACH ROW EXECUTE FUNCTION garble()`);
  await refuses(env, ["copy", "--data", local.data], /the copy differs from its source/);
  assert.equal(await database.count("pope_collections WHERE name IS NOT NULL"), 0);
});
