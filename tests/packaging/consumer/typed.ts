import { connect } from "pope-wasm";
import { inspect } from "pope-wasm/csv";

export async function names(url: string): Promise<string[]> {
  const db = await connect(url, { passphrase: "a passphrase" });
  const people = await db.collection("people", {
    fields: { name: { type: "text" }, born: { type: "number", index: true } },
  });
  // @ts-expect-error: the field has no index, which shows that the types are not `any`.
  people.where("name", {});
  return (await people.where("born", { gte: 1850 }).toArray()).map((row) => row.name);
}

export const rowsIn = async (file: Blob): Promise<number> => (await inspect(file)).rows;
