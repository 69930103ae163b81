"use client";

import { connect, Key } from "pope-wasm";
import { useEffect } from "react";
import { insertAndQuery, serverUrl, show } from "../use.js";

export default function Page() {
  useEffect(() => void insertAndQuery({ connect, Key }, serverUrl()).then(show), []);
  return null;
}
