import { MillraceError } from '../../base/errors.js';

declare const WebAssembly: { Memory: new (pages: { initial: number }) => object };

/** The process is out of address space. Callers must not blame the input that was being read. */
export class NoAddressSpace extends MillraceError {}

/** V8 reserves 10 GB of addresses for each WebAssembly instance, and throws a RangeError if it cannot. */
export function explainNoAddresses(error: unknown): unknown {
  if (!(error instanceof RangeError)) return error;
  return new NoAddressSpace(
    'LIMIT_EXCEEDED',
    'The decoder cannot reserve its 10 GB of address space, which is likely limited by ulimit -v. It uses little of that as memory.\n' +
      'Run with NODE_OPTIONS=--disable-wasm-trap-handler (Node 20.15 or later), which needs no such reserve, or raise the limit.',
    { cause: error },
  );
}

/** Call this before a library loads WebAssembly by `fetch`, which ends the process if it finds no address space. */
export function checkAddressSpace(): void {
  try {
    new WebAssembly.Memory({ initial: 1 });
  } catch (error) {
    throw explainNoAddresses(error);
  }
}
