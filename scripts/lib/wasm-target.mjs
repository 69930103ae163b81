// A Rust compiler that can target WebAssembly: rustup's where it can download, else Debian's with a
// standard library built from source.

import fs from "node:fs";
import path from "node:path";
import { cached, isCached, systemPackages } from "./install.mjs";
import { inRoot, output, pathWith, run, say, ScriptError, which } from "./process.mjs";

export const WASM_TARGET = "wasm32-unknown-unknown";

/** Apart from the native folder, so that two compilers do not evict each other's work. */
export const wasmTargetDir = inRoot("target/wasm-build");

const DEBIAN_PACKAGES = ["rustc-web", "cargo-web", "rust-web-src", "lld-22"];
const DEBIAN_RUSTC = "/usr/bin/rustc";
const DEBIAN_CARGO = "/usr/bin/cargo";
const DEBIAN_LLD = "/usr/bin/lld-22";

/**
 * The variables under which the ordinary `cargo` builds for `WASM_TARGET`.
 * @param {string[]} tools Folders to put on `PATH` as well.
 * @returns {Promise<NodeJS.ProcessEnv>}
 */
export async function wasmEnv(...tools) {
  requireRust();
  const env = { CARGO_TARGET_DIR: wasmTargetDir };
  const hasSysroot = hasDebianRust() && isCached(sysrootName());
  if (hasTarget() || (!hasSysroot && (await addWithRustup()))) return { ...env, PATH: pathWith(...tools) };

  if (!hasDebianRust()) {
    if (!which("apt-get")) throw new ScriptError(`Rust has no wasm target. Run: rustup target add ${WASM_TARGET}`);
    await systemPackages("A Rust compiler with its library source", DEBIAN_PACKAGES);
  }
  const bin = path.join(await cached(sysrootName(), buildSysroot), "bin");
  return { ...env, PATH: pathWith(bin, ...tools), RUSTC: path.join(bin, "rustc") };
}

export function requireRust() {
  if (!which("cargo")) throw new ScriptError("cargo is not on PATH. Install Rust from https://rustup.rs");
}

function hasTarget() {
  return fs.existsSync(output("rustc", ["--print", "target-libdir", "--target", WASM_TARGET]));
}

async function addWithRustup() {
  if (!which("rustup")) return false;
  try {
    const env = { RUSTUP_MAX_RETRIES: "0" };
    await run("rustup", ["target", "add", WASM_TARGET], { env, timeout: 120_000, stdout: "stderr" });
  } catch {
    say("rustup could not add the wasm target; using Debian's compiler instead");
  }
  return hasTarget();
}

function hasDebianRust() {
  return [
    DEBIAN_RUSTC,
    DEBIAN_CARGO,
    DEBIAN_LLD,
    "/usr/lib/rustlib/src/rust/library",
    "/usr/share/doc/rustc-web",
  ].every((file) => fs.existsSync(file));
}

/** Libraries load only in the very build of the compiler that made them, hence the package version. */
function sysrootName() {
  const version = output("dpkg-query", ["--show", "--showformat=${Version}", "rustc-web"]);
  return `wasm-sysroot-${version.replace(/[^\w.]/g, "-")}`;
}

/** @param {string} sysroot */
async function buildSysroot(sysroot) {
  const crate = path.join(sysroot, "build");
  fs.mkdirSync(path.join(crate, "src"), { recursive: true });
  fs.writeFileSync(path.join(crate, "src/lib.rs"), "");
  fs.writeFileSync(path.join(crate, "Cargo.toml"), '[package]\nname = "empty"\nedition = "2024"\n[workspace]\n');
  await run(DEBIAN_CARGO, ["build", "--release", "--target", WASM_TARGET, "-Zbuild-std=std,panic_abort,test"], {
    cwd: crate,
    stdout: "stderr",
    env: {
      RUSTC: DEBIAN_RUSTC,
      RUSTC_BOOTSTRAP: "1",
      // Link-time optimisation needs the standard library's bitcode.
      RUSTFLAGS: "-Cembed-bitcode=yes",
      CARGO_BUILD_BUILD_DIR: undefined,
      CARGO_TARGET_DIR: undefined,
    },
  });

  const built = path.join(crate, "target", WASM_TARGET, "release/deps");
  const rustlib = path.join(sysroot, "lib/rustlib");
  const libraries = path.join(rustlib, WASM_TARGET, "lib");
  fs.mkdirSync(libraries, { recursive: true });
  for (const name of fs.readdirSync(built)) {
    if (/\.(rlib|rmeta)$/.test(name) && !name.startsWith("libempty-")) {
      fs.renameSync(path.join(built, name), path.join(libraries, name));
    }
  }
  fs.rmSync(crate, { recursive: true });

  // Build scripts and procedural macros run on the host.
  const host = output(DEBIAN_RUSTC, ["--print", "host-tuple"]);
  fs.symlinkSync(path.join("/usr/lib/rustlib", host), path.join(rustlib, host));

  const bin = path.join(sysroot, "bin");
  fs.mkdirSync(bin);
  fs.symlinkSync(DEBIAN_LLD, path.join(bin, "rust-lld"));
  const wrapper = `#!/bin/sh\nexec ${DEBIAN_RUSTC} --sysroot "$(dirname "$(dirname "$0")")" "$@"\n`;
  fs.writeFileSync(path.join(bin, "rustc"), wrapper, { mode: 0o755 });
}
