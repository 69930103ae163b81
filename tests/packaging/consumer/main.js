import { connect, Key } from "pope-wasm";
import { insertAndQuery, serverUrl, show } from "./use.js";

insertAndQuery({ connect, Key }, serverUrl()).then(show);
