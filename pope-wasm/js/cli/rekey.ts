import type { Command } from "commander";
import type { Collection, Database, Fields } from "pope-wasm";
import { withIndexes } from "../csv/conceal.js";
import { count } from "../csv/problems.js";
import { codeOf, usageError } from "./failure.js";
import { isSameSecret, readNewSecret, type Secret } from "./secrets.js";
import { addServerOptions, openCollection, resolveField, type ServerFlags, withDatabase } from "./session.js";
import { progressBar, say } from "./terminal.js";
import { Repeatable } from "./usage.js";

const HELP = `
Environment, in place of --new-key-file:
  POPE_NEW_KEY         the key to switch to
  POPE_NEW_PASSPHRASE  or a passphrase

Examples:
  pope rekey payroll
  pope rekey payroll --conceal salary
  pope keygen --out new.key && pope rekey payroll --new-key-file new.key`;

interface RekeyFlags extends ServerFlags {
  newKeyFile?: string;
  index?: string[];
  conceal?: string[];
  skipDamaged?: boolean;
}

export function addRekeyCommand(program: Command): void {
  const rekey = program
    .command("rekey")
    .summary("encrypt a collection afresh, or revoke its key")
    .description(
      "Encrypt every row under a fresh data key and start the indexes again, unsorted. Your own key stays the same, " +
        "unless you give a new one. This protects a later copy of the disk; a server that was watching keeps what it saw. " +
        "After an interruption, run the same command again.",
    )
    .argument("<name>", "the collection")
    .option("--new-key-file <file>", "switch to the key in this file, and revoke the old one")
    .addOption(new Repeatable("--index <field>", "also start an index on this field; repeat for more"))
    .addOption(new Repeatable("--conceal <field>", "conceal this field's index, or start a concealed one"))
    .option("--skip-damaged", "drop and list rows that fail authentication");
  addServerOptions(rekey).addHelpText("after", HELP).action(runRekey);
}

async function runRekey(name: string, flags: RekeyFlags): Promise<void> {
  const next = await readNewSecret(flags.newKeyFile);
  await withDatabase(flags, async (db, secret) => {
    if (next && isSameSecret(secret, next)) {
      throw usageError("The new key or passphrase is the one in use, so nothing would be revoked.");
    }
    const collection = await openUnderEither(db, name, next);
    const { rows, damaged } = await collection.rekey({
      ...next,
      fields: newFields(collection, flags),
      skipDamaged: flags.skipDamaged,
      onProgress: progressBar.update,
    });
    say(`Encrypted ${count(rows, "row")} of ${name} under a fresh data key.`);
    if (next)
      say(`Only the new ${"key" in next ? "key" : "passphrase"} opens it now. Other collections are unchanged.`);
    if (damaged.length > 0)
      say(`warning: dropped ${count(damaged.length, "damaged row")}, at positions ${damaged.join(", ")}.`);
  });
}

/**
 * An interrupted run may have made the switch. The rows are encrypted again even then, because `changeKey` leaves a
 * collection that looks the same, and whose data key the old secret has seen.
 */
async function openUnderEither(db: Database, name: string, next: Secret | undefined): Promise<Collection<Fields>> {
  try {
    return await openCollection(db, name);
  } catch (error) {
    if (next === undefined || codeOf(error) !== "WRONG_KEY") throw error;
    return db.collection(name, undefined, next);
  }
}

function newFields(collection: Collection<Fields>, { index = [], conceal = [] }: RekeyFlags): Fields | undefined {
  if (index.length + conceal.length === 0) return undefined;
  const resolve = (field: string) => resolveField(collection, field);
  return withIndexes(collection.fields, index.map(resolve), conceal.map(resolve));
}
