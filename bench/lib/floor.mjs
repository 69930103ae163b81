// The cipher floor: the seals and opens that a run needs and nothing else, in WebAssembly built as the package's is.

/** @type {import("../generated/floor.js").CipherFloor | undefined} */
let floor;

/**
 * The seconds that it takes to seal rows with their labels, open labels, and open rows.
 * @param {{ sealed?: number, labels?: number, opened?: number }} work
 */
export async function floorSeconds({ sealed = 0, labels = 0, opened = 0 }) {
  if (floor === undefined) {
    // Imported here, so that parts without a floor run where it has not been built.
    const { wasmBytes } = await import("../generated/inline.js");
    const { default: init, CipherFloor } = await import("../generated/floor.js");
    await init({ module_or_path: wasmBytes() });
    floor = new CipherFloor();
    // The engine optimises in the background, and only later calls get the result.
    for (let warm = 0; warm < 20; warm++) await floorSeconds({ sealed: 5000, labels: 15_000, opened: 1000 });
  }
  const start = performance.now();
  floor.seal(sealed);
  floor.openLabels(labels);
  floor.openRows(opened);
  return (performance.now() - start) / 1000;
}
