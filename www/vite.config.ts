import fs from "node:fs";
import { defineConfig, type Plugin } from "vite";

/** In the page itself, so that it holds on any static host. Sockets may go anywhere, since the user names the server. */
const POLICY = [
  "default-src 'none'",
  "script-src 'self' 'wasm-unsafe-eval'",
  // The client stretches a passkey's secret in a worker that it makes from a blob.
  "worker-src 'self' blob:",
  "style-src 'self'",
  "font-src 'self'",
  "img-src 'self'",
  "connect-src 'self' ws: wss:",
  "base-uri 'none'",
  "form-action 'none'",
].join("; ");

/** What Vite's own list of licences misses: the font, and the libraries inside the package's own bundles. */
const LICENCES = {
  "licenses/inter.txt": "../node_modules/@fontsource-variable/inter/LICENSE",
  "licenses/client.txt": "../dist/licenses/web.txt",
  ...Object.fromEntries(
    ["csv", "encodings", "gzip", "memory", "parquet", "workbook", "zip"].map((name) => [
      `licenses/${name}.txt`,
      `../dist/licenses/${name}.txt`,
    ]),
  ),
};

const release: Plugin = {
  name: "release",
  // The development server injects styles, which the policy forbids.
  apply: "build",
  transformIndexHtml: () => [{ tag: "meta", attrs: { "http-equiv": "Content-Security-Policy", content: POLICY } }],
  generateBundle() {
    for (const [fileName, from] of Object.entries(LICENCES)) {
      this.emitFile({ type: "asset", fileName, source: fs.readFileSync(new URL(from, import.meta.url)) });
    }
  },
};

export default defineConfig({
  base: "./",
  plugins: [release],
  worker: { format: "es" },
  build: { assetsInlineLimit: 0, license: { fileName: "licenses/page.md" } },
});
