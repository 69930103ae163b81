import path from "node:path";
import ts from "typescript";
import { root } from "../../scripts/lib/process.mjs";

/** Compiles files against the built package as a user's project would, and checks its declarations too. */
export function typeErrors(files, settings) {
  const { options, errors } = ts.convertCompilerOptionsFromJson(
    { strict: true, target: "es2022", noEmit: true, ...settings },
    root,
  );
  const program = ts.createProgram(
    files.map((file) => path.resolve(root, file)),
    options,
  );
  const ours = program.getSourceFiles().filter(({ fileName }) => !fileName.includes("node_modules"));
  const found = ours.flatMap((file) => [
    ...program.getSyntacticDiagnostics(file),
    ...program.getSemanticDiagnostics(file),
  ]);
  const host = ts.createCompilerHost(options);
  return [...errors, ...program.getOptionsDiagnostics(), ...found].map((error) => ts.formatDiagnostic(error, host));
}
