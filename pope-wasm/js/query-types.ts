// The types of conditions and aggregates. Nothing here exists at run time.

import type { Bound, CallOptions, FieldDefinition, Fields, Row, Value } from "./types.js";

type Type = FieldDefinition["type"];

/** The fields of these types. In a schema unknown to the compiler, that may be any. */
type FieldsOf<F extends Fields, T extends Type> = (string extends keyof F
  ? string
  : { [K in keyof F]: F[K]["type"] extends T ? K : never }[keyof F]) &
  keyof F &
  string;

/** The names of the fields that have a sum. */
export type Numeric<F extends Fields> = FieldsOf<F, "number" | "bigint" | "decimal">;

/** The names of the fields that rows can be sorted and grouped by. */
export type Ordered<F extends Fields> = FieldsOf<F, Exclude<Type, "bytes" | "json">>;

type Compared<D extends FieldDefinition> =
  | Bound<D>
  | ("boolean" extends D["type"] ? boolean : never)
  | ("nullable" extends keyof D ? (true extends D["nullable"] ? null : never) : never);
type IfText<D extends FieldDefinition, T> = "text" extends D["type"] ? T : never;

/** What a field's value must meet. Every part must hold. */
export interface Condition<D extends FieldDefinition = FieldDefinition> {
  readonly gt?: Bound<D>;
  readonly gte?: Bound<D>;
  readonly lt?: Bound<D>;
  readonly lte?: Bound<D>;
  readonly eq?: Compared<D>;
  /** Whatever `eq` would not select, and so null too. */
  readonly ne?: Compared<D>;
  readonly in?: readonly Compared<D>[];
  readonly prefix?: IfText<D, string>;
  readonly contains?: IfText<D, string>;
  readonly ignoreCase?: IfText<D, boolean | undefined>;
}

/** What an aggregate works out for each group. */
export type Measure<F extends Fields = Fields> =
  | "count"
  | { readonly sum: Numeric<F> }
  | { readonly mean: Numeric<F> }
  | { readonly min: Ordered<F> }
  | { readonly max: Ordered<F> }
  | { readonly quantile: readonly [field: Ordered<F>, q: number] };

export type Measures<F extends Fields = Fields> = Readonly<Record<string, Measure<F>>>;

/** A period of the calendar, in UTC. A week starts on Monday. */
export type Unit = "year" | "quarter" | "month" | "week" | "day" | "hour" | "minute" | "second";

/** Which rows an aggregate takes together: those with one value, in one period, or within one width. */
export type Group<F extends Fields = Fields> =
  | Ordered<F>
  | { readonly field: FieldsOf<F, "date">; readonly unit: Exclude<Unit, "hour" | "minute" | "second"> }
  | { readonly field: FieldsOf<F, "timestamp">; readonly unit: Unit }
  | { readonly field: Numeric<F>; readonly width: number | bigint | string };

export interface AggregateOptions<G> extends CallOptions {
  by?: G | undefined;
}

type Measured<F extends Fields, M> = M extends "count"
  ? number
  : M extends { readonly sum: infer K extends keyof F }
    ? Value<F[K]>
    : M extends { readonly mean: unknown }
      ? number | undefined
      : Value<F[(M[keyof M] extends readonly [infer K, number] ? K : M[keyof M]) & keyof F]> | undefined;

type GroupField<G> = G extends { readonly field: infer K } ? K : G;

/** One group of an aggregate: the values that name it, and its measures. */
export type Totals<F extends Fields, M, G extends readonly unknown[]> = {
  -readonly [K in (GroupField<G[number]> & string) | keyof M]: K extends keyof M
    ? Measured<F, M[K]>
    : Row<F>[K & keyof Row<F>];
} & {};
