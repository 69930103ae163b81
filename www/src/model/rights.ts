// What a token and a key allow, so that the page can hide the rest. The server decides all the same.

import type { Description } from "../protocol.js";

const ROLES = ["admin", "write", "insert", "read"] as const;

export type Role = (typeof ROLES)[number];

export interface Rights {
  read: boolean;
  insert: boolean;
  change: boolean;
  /** Columns, rekeys and members. */
  manage: boolean;
  drop: boolean;
}

/**
 * Only the server's own tokens have known claims. Which of an identity provider's holds the role is a setting of the
 * server, so for such a token nothing is hidden.
 */
export function claimsOf(token: string): { role: Role; only?: string } {
  try {
    const decode = (part: string) => atob(part.replaceAll("-", "+").replaceAll("_", "/"));
    const [{ alg }, { role, collection }] = token
      .split(".", 2)
      .map((part) => JSON.parse(decode(part)) as Record<string, string>);
    const known = ROLES.find((name) => alg === "HS256" && name === role) ?? "admin";
    // Such a token cannot list collections, but it may name its own.
    return { role: known, ...(known === "insert" && !collection.includes("*") && { only: collection }) };
  } catch {
    return { role: "admin" };
  }
}

export function mayWrite(role: Role): boolean {
  return role === "admin" || role === "write";
}

export function rightsOf(role: Role, { access, rows }: Description): Rights {
  const read = rows !== undefined;
  return {
    read,
    insert: role !== "read",
    change: read && mayWrite(role),
    manage: role === "admin" && access === "owner",
    drop: role === "admin",
  };
}
