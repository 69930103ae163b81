import { connect, Key } from "pope-wasm";
import { createElement } from "react";
import { insertAndQuery } from "../../use.js";

export const dynamic = "force-dynamic";

export default async function Page() {
  return createElement("output", null, await insertAndQuery({ connect, Key }, process.env.SERVER_URL));
}
