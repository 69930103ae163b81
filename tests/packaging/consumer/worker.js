import { connect, Key } from "pope-wasm";
import { insertAndQuery } from "./use.js";

self.onmessage = async ({ data }) => self.postMessage(await insertAndQuery({ connect, Key }, data));
