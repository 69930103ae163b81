// No option is dropped silently. These checks run before every command, so a new command or option has them too.

import { type Command, Option } from "commander";
import { usageError } from "./failure.js";

/** An option whose values are gathered in a list. Any other takes one value. */
export class Repeatable extends Option {
  constructor(flags: string, description: string) {
    super(flags, description);
    this.argParser((value: string, earlier: string[] = []) => [...earlier, value]);
  }
}

/** Call this once all commands have been added. Options that exclude each other say so with `conflicts`. */
export function refuseDroppedOptions(program: Command, argv: readonly string[]): void {
  for (const command of program.commands) {
    const flags = new Set(["--help", ...command.options.map(({ long }) => long)]);
    for (const option of command.options.filter(({ required }) => required)) {
      const flag = option.long ?? option.flags;
      let first: string | undefined;
      command.on(`option:${option.name()}`, (value: string) => {
        // A value that was left out makes the next option pass for it.
        const next = value.replace(/=.*/s, "");
        if (flags.has(next) && argv.some((word, at) => word === flag && argv[at + 1] === value)) {
          throw usageError(`${flag} needs a value, but ${next} follows it. If that is the value, write ${flag}=VALUE.`);
        }
        if (!(option instanceof Repeatable) && (first ??= value) !== value) throw givenTwice(flag);
      });
    }
  }
}

/** The values are not repeated: one may be a secret, given by mistake. */
export function givenTwice(flag: string, about = ""): Error {
  return usageError(`${flag} is given twice${about}, with different values. It takes only one.`);
}

/** For options that turn out to have no effect. `given` says of each flag whether it was used. */
export function refuseUnused(given: Record<string, unknown>, reason: string): void {
  const flag = Object.keys(given).find((name) => given[name] !== undefined);
  if (flag !== undefined) throw usageError(`${flag} would have no effect: ${reason}.`);
}
