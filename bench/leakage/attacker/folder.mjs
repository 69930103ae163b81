// The thief of a data folder, who has read docs/storage.md.

import fs from "node:fs";
import path from "node:path";
import initSqlJs from "sql.js";
import { bothWays, runAttacks } from "./attacks.mjs";
import { ranksOf } from "./ranks.mjs";
import { LABEL_BYTES, labelAt, Reader } from "./reader.mjs";

/** @typedef {{ id: bigint, body: Buffer }} Stored A node record or a buffer page, without its envelope. */

const sqlite = await initSqlJs();

/**
 * @param {string} folder That of a stopped server, with one collection that has had no deletes.
 * @param {import("./prior.mjs").Prior} prior
 */
export function attackFolder(folder, prior) {
  const { log, nodes, pages } = readFolder(folder);
  const rows = log.labels.length;
  /** @type {Record<string, import("./attacks.mjs").Attack>} */
  const attacks = {};
  const places = readable(() => placesInTree(nodes, pages, rows));
  if (places) attacks["stored tree"] = () => ranksOf(places);

  // If the tree cannot be read, its records may still have been numbered or written from one end to the other.
  const searches = { labels: labelFinder(log.labels), positions: (/** @type {Buffer} */ body) => listed(body, rows) };
  for (const [kind, written] of Object.entries({ pages, nodes })) {
    const byId = written.toSorted((a, b) => Number(a.id - b.id));
    for (const [order, records] of Object.entries({ "by id": byId, "as written": written })) {
      for (const [what, search] of Object.entries(searches)) {
        const found = records.map(({ body }) => search(body)).filter((some) => some.length > 0);
        Object.assign(attacks, bothWays(`${what} in ${kind} ${order}`, found, rows));
      }
      Object.assign(attacks, bothWays(`sizes of ${kind} ${order}`, dealBySize(records, rows), rows));
    }
  }
  return runAttacks(log, prior, attacks);
}

/** @param {string} folder */
function readFolder(folder) {
  const file = path.join(folder, "pope.db");
  if (fs.statSync(`${file}-wal`, { throwIfNoEntry: false })?.size) throw new Error("the server did not stop cleanly");
  const db = new sqlite.Database(fs.readFileSync(file));
  const select = (/** @type {string} */ query) => db.exec(query)[0]?.values ?? [];
  const unwrap = (/** @type {unknown} */ blob) => Buffer.from(/** @type {Uint8Array} */ (blob).subarray(1, -4));
  /** @type {import("./attacks.mjs").Log} */
  const log = { labels: [], sizes: [] };
  for (const page of select("SELECT labels, rows FROM pages ORDER BY start")) {
    const [labels, rows] = page.map((blob) => new Reader(unwrap(blob)));
    labels.bytes();
    for (const label of labels.labels(labels.source.length - labels.at)) {
      log.labels.push(label);
      log.sizes.push(rows.bytes().length);
    }
  }
  const [nodes, pages] = ["nodes", "buffers"].map((table) =>
    select(`SELECT CAST(id AS TEXT), data FROM ${table} ORDER BY rowid`).map(([id, data]) => ({
      id: BigInt.asUintN(64, BigInt(String(id))),
      body: unwrap(data),
    })),
  );
  db.close();
  return { log, nodes, pages };
}

/**
 * Walks a clear tree from left to right. Each leaf and each pivot takes the next place.
 * @param {Stored[]} nodes
 * @param {Stored[]} pages
 * @param {number} rows
 */
function placesInTree(nodes, pages, rows) {
  const [nodeOf, pageOf] = [nodes, pages].map((all) => {
    const bodies = new Map(all.map(({ id, body }) => [id, body]));
    return (/** @type {bigint} */ id) => new Reader(bodies.get(id) ?? Buffer.alloc(0));
  });
  /** @type {[number, number][]} */
  const places = [];
  let next = 0;

  /** @param {Reader} record */
  function buffer(record) {
    const held = record.list(() => {
      const [id, count, oldest] = [record.id(), record.number(), record.number(), record.number()];
      if (count > rows) throw new RangeError("a page has more rows than the log");
      return id === 0n ? Array.from({ length: count }, (_, at) => oldest + at) : pageOf(id).positions();
    });
    return held.flat();
  }

  /** @param {Reader} record */
  function walk(record) {
    record.list(() => [record.id(), record.number(), record.number(), record.id()]);
    record.byte();
    const [first, unrouted, pivots] = [next, buffer(record), record.positions()];
    if (record.bytes().length !== pivots.length * LABEL_BYTES) throw new RangeError("pivots lack their labels");
    record.list(() => {
      if (record.number() === 1) walk(nodeOf(record.id()));
      else for (const row of buffer(record)) places[row] ??= [next, next];
      const pivot = pivots.shift();
      if (pivot !== undefined) places[pivot] = [next + 1, next + 1];
      next += 2;
    });
    for (const row of unrouted) places[row] ??= [first, next];
  }

  walk(nodeOf(0n));
  return Array.from({ length: rows }, (_, row) => places[row] ?? [0, next]);
}

/**
 * Makes a search of a record for the rows whose labels it has, at any offset.
 * @param {string[]} labels
 */
function labelFinder(labels) {
  const rowOf = new Map(labels.map((label, row) => [label, row]));
  const starts = new Set(labels.map((label) => Buffer.from(label, "latin1").readUIntLE(0, 3)));
  return (/** @type {Buffer} */ body) => {
    const found = [];
    for (let at = 0; at + LABEL_BYTES <= body.length; at++) {
      const row = starts.has(body.readUIntLE(at, 3)) ? rowOf.get(labelAt(body, at)) : undefined;
      if (row !== undefined) found.push(row);
    }
    return found;
  };
}

/**
 * The rows that a record lists at its start, as a clear page does. Now and then, random bytes read as a short list.
 * @param {Buffer} body
 * @param {number} rows
 */
function listed(body, rows) {
  const positions = readable(() => new Reader(body).positions()) ?? [];
  return positions.every((position) => position >= 0 && position < rows) ? positions : [];
}

/**
 * Supposes that records hold consecutive rows of the log, each as many as its size suggests.
 * @param {Stored[]} records
 * @param {number} rows
 */
function dealBySize(records, rows) {
  const total = records.reduce((sum, { body }) => sum + body.length, 0);
  let bytes = 0;
  return records.map(({ body }) => {
    const [from, to] = [bytes, (bytes += body.length)].map((before) => Math.round((rows * before) / total));
    return Array.from({ length: to - from }, (_, at) => from + at);
  });
}

/**
 * Gives nothing for bytes that are not in the clear format.
 * @template T
 * @param {() => T} read
 */
function readable(read) {
  try {
    return read();
  } catch (error) {
    if (error instanceof RangeError) return undefined;
    throw error;
  }
}
