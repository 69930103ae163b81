import { inspect } from "pope-wasm/csv";
import { show } from "./use.js";

inspect(new Blob(["name,born\nHopper,1906\n"])).then(({ columns }) => show(columns.map(({ name }) => name).join()));
