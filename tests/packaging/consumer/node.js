import { connect, Key } from "pope-wasm";
import { insertAndQuery } from "./use.js";

insertAndQuery({ connect, Key }, process.argv[2]).then(console.log);
