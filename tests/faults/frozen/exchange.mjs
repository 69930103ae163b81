// Plays a version's recorded exchange to today's server, and to today's client.

import assert from "node:assert/strict";
import { on } from "node:events";
import { test } from "node:test";
import { connect } from "pope-wasm";
import { dial, frameOf, kindsOf, listen, parse } from "../frames.mjs";
import { serve } from "../support.mjs";
import { frozen, thaw } from "./files.mjs";

/** `converse(name, db)` asks what was asked in a conversation, and checks the answers. */
export function testExchange(version, key, converse) {
  const secrets = JSON.parse(frozen(version, "secrets.json"));
  const exchange = Object.entries(JSON.parse(frozen(version, "exchange.json.br"))).map(([name, frames]) => ({
    name,
    frames: frames.map(([direction, hex]) => parse(direction, Buffer.from(hex, "hex"))),
  }));

  test("the recorded exchange has every kind of request and reply", () => {
    const frames = exchange.flatMap(({ frames }) => frames);
    for (const [direction, kinds] of Object.entries(kindsOf(version))) {
      const seen = frames.filter((frame) => frame.direction === direction).map(({ kind }) => kind);
      assert.deepEqual(new Set(seen), new Set(kinds));
    }
  });

  test("the server gives the recorded replies to the recorded requests", { timeout: 60_000 }, async (t) => {
    const server = await serve(t, { data: thaw(version) });
    const branch = new Branch(secrets.branch);
    for (const { name, frames } of exchange) {
      const socket = await dial(server.url);
      t.after(() => socket.terminate());
      const [incoming, waiting] = [on(socket, "message"), []];
      for (const { direction, id, kind, message } of frames.filter(({ id }) => id !== 0)) {
        if (direction === "up") {
          socket.send(frameOf(id, branch.translate(message)));
          continue;
        }
        const place = () => waiting.findIndex((reply) => reply.id === id);
        while (place() < 0) waiting.push(parse("down", (await incoming.next()).value[0]));
        const [reply] = waiting.splice(place(), 1);
        assert.equal(reply.kind, kind, `call ${id}`);
        // A failure's code and advice are fixed, and its words are not.
        const fixed = (bytes) => bytes.subarray(0, kind === "Failed" ? 3 : undefined);
        if (name === "sampled") continue;
        branch.learn(message, reply.message);
        const same = fixed(reply.message).equals(fixed(branch.translate(message)));
        assert.ok(same, `${kind} of call ${id} of the ${name} conversation differs`);
      }
    }
  });

  // A client that changes members accepts no header but the one that it has just made.
  for (const { name, frames } of exchange.filter(({ name }) => name !== "roster")) {
    test(`the client reads the recorded replies of the ${name} conversation`, { timeout: 60_000 }, async (t) => {
      // The calls in the order that they were opened, each with its requests that need an answer and its replies.
      const calls = new Map();
      for (const frame of frames.filter(({ id, kind }) => id !== 0 && kind !== "Cancel" && kind !== "More")) {
        calls.set(frame.id, [...(calls.get(frame.id) ?? []), frame]);
      }
      const unopened = [...calls.values()].filter(([{ kind }]) => kind !== "Ping");
      const opened = new Map();
      const mock = await listen((socket) =>
        socket.on("message", (frame) => {
          const { id, kind } = parse("up", frame);
          if (kind === "Cancel" || kind === "More") return;
          if (!opened.has(id)) opened.set(id, unopened.shift());
          const rest = opened.get(id);
          assert.equal(kind, rest.shift().kind);
          while (rest[0]?.direction === "down") socket.send(frameOf(id, rest.shift().message));
        }),
      );
      t.after(() => mock.close());
      const db = await connect(mock.url, { key, timeout: 600_000 });
      t.after(() => db.close());
      await converse(name, db);
      assert.deepEqual(unopened, []);
    });
  }
}

/** A server names its branch of the history at random. This puts the live server's name in place of the recorded one. */
class Branch {
  #recorded;
  #live;

  /** Version 1 has no branches. */
  constructor(hex) {
    this.#recorded = hex && Buffer.from(hex, "hex");
  }

  learn(recorded, live) {
    const at = this.#recorded ? recorded.indexOf(this.#recorded) : -1;
    if (at >= 0) this.#live ??= live.subarray(at, at + this.#recorded.length);
  }

  translate(message) {
    if (this.#live === undefined) return message;
    const [from, to, text] = [this.#recorded, this.#live, message].map((bytes) => bytes.toString("latin1"));
    return Buffer.from(text.split(from).join(to), "latin1");
  }
}
