// MicroPython with a board's 31-bit integers: its WebAssembly build, which `make` puts in .wasm.
//
//     node micropython31.mjs SCRIPT ARGUMENT...
//
// Runs the generator `steps(ARGUMENT...)` of SCRIPT to its end. This build collects garbage only
// when control returns to JavaScript, so that is done at each `yield`. It has a file system of its
// own, into which the tree above the working directory is copied, from three levels up.

import fs from "node:fs";
import path from "node:path";

import { loadMicroPython } from "../../.wasm/node_modules/@micropython/micropython-webassembly-pyscript/micropython.mjs";

const micropython = await loadMicroPython({ heapsize: 64 << 20 });

function copy(from, to) {
  for (const entry of fs.readdirSync(from, { withFileTypes: true })) {
    const [source, target] = [path.join(from, entry.name), `${to}/${entry.name}`];
    if (entry.isDirectory()) {
      micropython.FS.mkdir(target);
      copy(source, target);
    } else {
      micropython.FS.writeFile(target, fs.readFileSync(source));
    }
  }
}

const top = path.resolve("../../..");
copy(top, "");
micropython.FS.chdir(`/${path.relative(top, ".")}`);

const [script, ...words] = process.argv.slice(2);
micropython.runPython(`
import gc, sys
sys.path[1:] = [${JSON.stringify(process.env.MICROPYPATH)}]  # No frozen library: a board has none.
steps = __import__(${JSON.stringify(path.basename(script, ".py"))}).steps(*${JSON.stringify(words)})
more = True
`);
try {
  while (micropython.globals.get("more")) {
    micropython.runPython("more = next(steps, False) is None; gc.collect()");
  }
} catch (error) {
  console.error(error.message); // Node would print the whole minified module first.
  process.exitCode = 1;
}
