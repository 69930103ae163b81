// A throw-away SeaweedFS: a master with the S3 gateway, and two volume servers that each hold every object.

import { seaweedfs } from "../../../scripts/lib/tools.mjs";
import { tempFolder } from "../../support/server.mjs";
import { daemon, freePort, until } from "./daemon.mjs";

export const SECRET_KEY = "s3cret-of-the-bucket";
const CREDENTIALS = { AWS_ACCESS_KEY_ID: "pope-test", AWS_SECRET_ACCESS_KEY: SECRET_KEY };

// None of the caller's own accounts or endpoints may reach a server under test.
for (const name of Object.keys(process.env)) if (/^(AWS_|PG)/.test(name)) delete process.env[name];

/** Its defaults bind an outside address and report telemetry. */
const LOOPBACK = ["-ip=127.0.0.1", "-ip.bind=127.0.0.1"];
const QUIET = ["-master.telemetry=false", "-s3.ip.bind=127.0.0.1", "-s3.port.iceberg=0", "-s3.port.lance=0"];

/** @param {string} prefix */
async function ports(prefix) {
  const [http, grpc] = [await freePort(), await freePort()];
  const flags = [`-${prefix}port=${http}`, `-${prefix}port.grpc=${grpc}`];
  return { url: `http://127.0.0.1:${http}`, http, grpc, flags };
}

export async function startSeaweed() {
  const weed = await seaweedfs();
  const [master, filer, s3] = [await ports("master."), await ports("filer."), await ports("s3.")];
  /** @type {(folder: string, args: string[], url: string) => ReturnType<typeof daemon>} */
  const start = (folder, args, url) => {
    const ready = async () => (await fetch(url)).ok;
    return daemon(weed, args, { cwd: folder, env: { ...CREDENTIALS, HOME: folder, TMPDIR: folder }, ready });
  };

  async function volumeServer() {
    const [folder, { url, flags }] = [tempFolder(), await ports("")];
    const args = ["volume", ...LOOPBACK, ...flags, `-dir=${folder}`, "-max=20", "-minFreeSpace=0"];
    const launch = () => start(folder, [...args, `-master=127.0.0.1:${master.http}.${master.grpc}`], `${url}/status`);
    let running = await launch();
    return { stop: () => running.stop(), start: async () => void (running = await launch()) };
  }

  const folder = tempFolder();
  const roles = ["-volume=false", "-s3", "-s3.autoCreateBucket=false", ...master.flags, ...filer.flags, ...s3.flags];
  const sockets = [`-filer.localSocket=${folder}/filer.sock`, `-s3.localSocket=${folder}/s3.sock`];
  const replication = ["-master.defaultReplication=001", "-master.volumeSizeLimitMB=64"];
  const args = ["server", ...LOOPBACK, ...QUIET, `-dir=${folder}`, ...roles, ...sockets, ...replication];
  const [, ...volumes] = await Promise.all([start(folder, args, `${s3.url}/status`), volumeServer(), volumeServer()]);

  /** The filer shows the bucket as a folder, and asks for no signature. */
  const files = `${filer.url}/buckets/pope`;
  /** @type {(name: string, body: string) => Promise<Response>} */
  const put = (name, body) => fetch(`${files}/${name}`, { method: "PUT", body });
  await until("SeaweedFS takes writes", async () => (await put("first", "x".repeat(1000))).ok);

  /** @type {(folder: string) => Promise<string[]>} */
  async function list(folder) {
    const response = await fetch(`${files}/${folder}/?limit=100000`, { headers: { accept: "application/json" } });
    const entries = response.ok ? ((await response.json()).Entries ?? []) : [];
    const expand = (/** @type {{ FullPath: string, FileSize: number }} */ { FullPath, FileSize }) => {
      const name = FullPath.slice("/buckets/pope/".length);
      return FileSize > 0 ? [name] : list(name);
    };
    return (await Promise.all(entries.map(expand))).flat();
  }

  return {
    volumes,
    put,
    get: async (/** @type {string} */ name) =>
      Buffer.from(await (await fetch(`${files}/${name}`)).arrayBuffer()),
    /** The names of the objects that hold pages. */
    objects: async (/** @type {string} */ prefix) =>
      (await list(prefix)).filter((name) => /\/[0-9a-f]{16}$/.test(name)),
    /** Always an endpoint on loopback and fixed credentials, so that no client asks a metadata service. */
    env: (/** @type {string} */ prefix) => ({
      ...CREDENTIALS,
      AWS_ENDPOINT_URL: s3.url,
      POPE_SEGMENTS: `s3://pope/${prefix}`,
    }),
  };
}
