import { showFromWorker } from "./use.js";

showFromWorker(new Worker(new URL("./worker.js", import.meta.url), { type: "module" }));
