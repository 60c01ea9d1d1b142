// Inner loops in AssemblyScript, mostly those of the decoders. src/formats/decoding/kernel.ts loads them.
export { findVarying, packVarying } from './constant-bytes';
export { beginCsv, scanCsv } from './csv';
export { copyCells, internCells } from './dictionary';
export { beginScan, isValid, rareCellsAt, scanLines, scanObject, stop, takeRareCount } from './json-objects';
export { takeTooDeep } from './json-syntax';
export { allocate, reserveText, rewind } from './memory';
export { readIsoTimes, readPlainNumbers } from './values';
