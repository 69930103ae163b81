import type { FieldDefinition, Fields } from "pope-wasm";

export function isConcealed({ index }: FieldDefinition): boolean {
  return typeof index === "object" && index.conceal === true;
}

export function concealedIn(fields: Fields = {}): string[] {
  return Object.keys(fields).filter((name) => isConcealed(fields[name]));
}

/** The fields, with indexes on some and concealed ones on others. An index keeps the settings that it has. */
export function withIndexes(fields: Fields, index: readonly string[], conceal: readonly string[]): Fields {
  const entries = Object.entries(fields).map(([name, field]) => {
    if (conceal.includes(name)) {
      return [name, { ...field, index: { ...(typeof field.index === "object" && field.index), conceal: true } }];
    }
    return [name, index.includes(name) && !field.index ? { ...field, index: true } : field];
  });
  return Object.fromEntries(entries) as Fields;
}
