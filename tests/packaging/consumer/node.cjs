const pope = require("pope-wasm");

import("./use.js").then(({ insertAndQuery }) => insertAndQuery(pope, process.argv[2])).then(console.log);
