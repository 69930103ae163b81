// The thread that inspects a large file, while head-start.ts begins on its rows.

import { parentPort, workerData } from "node:worker_threads";
import { inspect } from "../csv/inspect.js";
import type { Inspection, ReadOptions, ReadProgress } from "../csv/types.js";
import { type OpenFile, sourceOf } from "./file.js";

export interface Order {
  file: OpenFile;
  options: ReadOptions;
}

export type Report = { progress: ReadProgress } | { inspection: Inspection };

const { file, options } = workerData as Order;
const report = (message: Report) => parentPort?.postMessage(message);
report({ inspection: await inspect(sourceOf(file), { ...options, onProgress: (progress) => report({ progress }) }) });
