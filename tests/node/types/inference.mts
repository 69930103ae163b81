// Compiled against the built package, and never run. Each `@ts-expect-error` is something that must not compile.

import {
  type Bounds,
  type Collection,
  connect,
  type Fields,
  type IndexCache,
  indexedDbCache,
  type Json,
  Key,
  PopeError,
  type Query,
  type Row,
} from "pope-wasm";

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
declare function exactly<Expected>(): <Actual>(
  value: Actual,
  ...proof: Same<Actual, Expected> extends true ? [] : [never]
) => void;

await using db = await connect("ws://127.0.0.1:7673", { key: await Key.generate(), token: () => Promise.resolve("") });

const staff = await db.collection("staff", {
  fields: {
    name: { type: "text", index: { prefixBytes: 4 } },
    salary: { type: "decimal", scale: 2, index: true },
    hired: { type: "date", index: true, nullable: true },
    id: { type: "bigint", index: true },
    seen: { type: "timestamp", index: { granularity: 1000 } },
    score: { type: "number", index: false, nullable: false },
    active: { type: "boolean" },
    photo: { type: "bytes", nullable: true },
    extra: { type: "json", nullable: true },
  },
});

type Staff = {
  name: string;
  salary: string;
  hired: string | null;
  id: bigint;
  seen: Date;
  score: number;
  active: boolean;
  photo: Uint8Array | null;
  extra: Json;
};

const query = staff.where("salary", { gte: 50_000, lt: "60000.00" }).order("desc").limit(3);
exactly<Staff[]>()(await query.toArray());
exactly<Staff | undefined>()(await query.filter((row) => row.active).first());
exactly<Staff[]>()((await query.page({ size: 2 })).rows);
for await (const found of staff.scan()) exactly<Staff>()(found);
exactly<string | undefined>()(await staff.min("hired"));
exactly<bigint | undefined>()(await staff.quantile("id", 0.5));
exactly<Date | undefined>()(await staff.max("seen"));
exactly<number[]>()(await staff.histogram("id", [0, 10n]));
// @ts-expect-error the check above can fail
exactly<Staff[]>()(await query.first());

const row = { name: "A", salary: 1.5, id: 1, seen: "2024-01-01T00:00:00Z", score: 1, active: true };
await staff.insert(row);
await staff.insertMany([{ ...row, hired: null, extra: { list: [1] } }]);
await staff.insertMany(staff.scan());
await query.update({ hired: null, salary: 2 });
await query.update((old) => ({ ...old, score: old.score + 1 }));
staff.where("hired", { eq: null });
staff.where("name", { prefix: "A" });
staff.where("name", { prefix: "A", gt: "Ab" });
staff.where("seen", { gt: new Date() });
staff.where("id", {});

// @ts-expect-error a misspelt field
staff.where("salry", {});
// @ts-expect-error a field with no index
staff.where("active", {});
// @ts-expect-error an index of false
staff.where("score", {});
// @ts-expect-error a field with no index
await staff.min("score");
// @ts-expect-error a misspelt bound
staff.where("salary", { get: 1 });
// @ts-expect-error two lower bounds
staff.where("salary", { gt: 1, gte: 1 });
// @ts-expect-error eq with another bound
staff.where("salary", { eq: 1, lt: 2 });
// @ts-expect-error a bound of the wrong type
staff.where("hired", { gte: 2010 });
// @ts-expect-error a prefix of what is not text
staff.where("hired", { prefix: "2010" });
// @ts-expect-error null where the field is not nullable
staff.where("salary", { eq: null });
// @ts-expect-error null in a range
staff.where("hired", { gt: null });
// @ts-expect-error no bounds
staff.where("salary");
// @ts-expect-error edges of the wrong type
await staff.histogram("seen", [1, 2]);
// @ts-expect-error a missing field
await staff.insert({ name: "A" });
// @ts-expect-error a field that is not in the schema
await staff.insert({ ...row, age: 3 });
// @ts-expect-error a value of the wrong type
await staff.insertMany([{ ...row, active: "yes" }]);
// @ts-expect-error null where the field is not nullable
await query.update({ name: null });
// @ts-expect-error an unknown order
query.order("up");
// @ts-expect-error an async filter
query.filter(() => Promise.resolve(true));
// @ts-expect-error a decimal with no scale
await db.collection("c", { fields: { a: { type: "decimal" } } });
// @ts-expect-error an index on a boolean
await db.collection("c", { fields: { a: { type: "boolean", index: true } } });
// @ts-expect-error a key's text in place of a key
await connect("ws://127.0.0.1:7673", { key: "popekey1" });
// @ts-expect-error keys are generated or parsed
new Key();

// A concealed index is queried as any other.
const indexCache: IndexCache = { get: () => Promise.resolve(undefined), set: () => Promise.resolve() };
await connect("ws://127.0.0.1:7673", { indexCache, indexMemory: 0 });
await connect("ws://127.0.0.1:7673", { indexCache: indexedDbCache("mine") });
const pay = await db.collection("pay", {
  fields: {
    name: { type: "text", index: { prefixBytes: 4, conceal: true } },
    salary: { type: "decimal", scale: 2, index: { conceal: true } },
    hired: { type: "date", index: { granularity: 7, conceal: false }, nullable: true },
  },
});
exactly<{ name: string; salary: string; hired: string | null }[]>()(await pay.where("salary", { gt: 1 }).toArray());
exactly<string | undefined>()(await pay.max("name"));
exactly<number | undefined>()((await pay.leakage("salary")).fetchedRows);
exactly<true>()(pay.fields.salary.index.conceal);
await pay.count({ onProgress: ({ phase }) => void (phase === "index" || phase === "stream") });
// @ts-expect-error a bound of the wrong type
pay.where("name", { gt: 1 });
// @ts-expect-error conceal is true or false
await db.collection("c", { fields: { a: { type: "number", index: { conceal: "yes" } } } });
// @ts-expect-error a misspelt conceal
await db.collection("c", { fields: { a: { type: "number", index: { concealed: true } } } });
// @ts-expect-error a concealed index on a boolean
await db.collection("c", { fields: { a: { type: "boolean", index: { conceal: true } } } });
// @ts-expect-error a cache that cannot be set
await connect("ws://127.0.0.1:7673", { indexCache: { get: indexCache.get } });
// @ts-expect-error a cache of text
await connect("ws://127.0.0.1:7673", { indexCache: { ...indexCache, get: () => Promise.resolve("") } });

// Without a definition, any field goes, and values are a union.
const loose = await db.collection("staff");
exactly<Collection>()(loose);
declare const [field, bounds, fields]: [string, Bounds, Fields];
await loose.insertMany(await query.toArray());
const looseQuery: Query = loose.where(field, bounds);
loose.where("hired", { eq: null });
loose.where("name", { prefix: "A" });
for (const found of await looseQuery.toArray()) if (found.seen instanceof Date) found.seen.getTime();
exactly<Row[]>()(await loose.scan().toArray());
exactly<Collection>()(await db.collection("built", { fields }));
// @ts-expect-error its values must be narrowed
(await loose.scan().toArray())[0].score.toFixed();

// A schema can be named, and code can be generic over schemas.
const named = { n: { type: "number", index: true } } as const satisfies Fields;
const typed: Collection<typeof named> = await db.collection("named", { fields: named });
exactly<Row<typeof named>[]>()(await typed.scan().toArray());
const everything = <F extends Fields>(collection: Collection<F>): Promise<Row<F>[]> => collection.scan().toArray();
exactly<Staff[]>()(await everything(staff));
export const openAny = <F extends Fields>(given: F): Promise<Collection<F>> =>
  db.collection("generic", { fields: given });

const error = new PopeError("CLOSED", "");
exactly<number | undefined>()(error.stored);
// @ts-expect-error no such code
void (error.code === "CLOSD");
