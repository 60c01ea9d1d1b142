// The decoders' inner loops, in AssemblyScript. src/formats/decoding/kernel.ts is their only caller.
export { beginCsv, scanCsv } from './csv';
export { copyCells, internCells } from './dictionary';
export { beginScan, isValid, rareCellsAt, scanLines, scanObject, stop, takeRareCount } from './json-objects';
export { takeTooDeep } from './json-syntax';
export { allocate, reserveText, rewind } from './memory';
export { readIsoTimes, readPlainNumbers } from './values';
