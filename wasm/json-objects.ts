import { CLOSE_OBJECT, COMMA, NEWLINE, NUMBER, OPEN_OBJECT, QUOTE, TEXT } from '../src/formats/constants';
import {
  allowLineBreaks,
  byteAt,
  kind,
  nameEnd,
  numberEnd,
  plainTextEnd,
  skipSpace,
  stringEnd,
  valueEnd,
} from './json-syntax';
import { allocate, sameBytes, setCell, text } from './memory';
import { beginTable, find, hashOf, insert, isEmpty, valueIn } from './table';

// Splits objects into cells. A lead is the bytes from the end of one value to the start of the next, such as
// `, "usr": `. Rows mostly repeat the names, order and spacing of the row before, so each lead remembers the one that
// followed it last time, and a name is parsed only when those bytes are not there.

/**
 * Asks JavaScript for the address of a field's cells. The field's name is a JSON string in the text. An odd answer is
 * not an address, but twice the number of a rare field, plus one.
 */
declare function cellsOf(start: i32, end: i32): usize;

// The layout of a lead in memory. Its own bytes are in the text, at ADDRESS.
const ADDRESS = 0;
const LENGTH = 4;
const CELLS = 8;
const NEXT = 12;

let capacity = 0;
let firstLead: usize = 0;
let stoppedAt = 0;

// The cells of rare fields, as src/formats/decoding/field-cells.ts reads them.
const RARE_CELL_BYTES = 16;
let rareCells: usize = 0;
let rareRoom = 0;
let rareCount = 0;

export function beginScan(records: i32, multiline: bool, random: u32): void {
  capacity = records;
  rareRoom = 0;
  rareCount = 0;
  allowLineBreaks(multiline);
  beginTable(0, random);
  firstLead = makeLead(0, 0, 0);
}

function makeLead(address: i32, length: i32, cells: usize): usize {
  const lead = allocate(16);
  v128.store(lead, i32x4(address, length, i32(cells), 0));
  return lead;
}

/** Parses the lead at `start`, whose first space ends at `after`, and notes it as the successor of `previous`. */
function parseLead(previous: usize, start: i32, after: i32): i32 {
  if (previous !== firstLead && byteAt(after) !== COMMA) return ~after;
  const name = previous === firstLead ? after : skipSpace(after + 1);
  const end = nameEnd(name);
  if (end < 0) return end;
  const hash = hashOf(start, end - start);
  const bucket = find(hash, start, end - start);
  const isNew = isEmpty(bucket);
  const lead = isNew
    ? makeLead(start, end - start, cellsOf(name - i32(text), stringEnd(name + 1) - i32(text)))
    : valueIn(bucket);
  if (isNew) insert(bucket, hash, start, end - start, u32(lead));
  store<usize>(previous, lead, NEXT);
  return end;
}

function otherValue(cells: usize, record: i32, from: i32): i32 {
  const start = skipSpace(from);
  const end = valueEnd(start, 1);
  const quotes = i32(byteAt(start) === QUOTE);
  setCell(cells, capacity, record, kind, start + quotes, end - quotes);
  return end;
}

function rareValue(field: i32, record: i32, from: i32): i32 {
  const start = skipSpace(from);
  const end = valueEnd(start, 1);
  if (end < 0) return end;
  if (rareCount === rareRoom) {
    rareRoom = max(256, 2 * rareRoom);
    const grown = allocate(rareRoom * RARE_CELL_BYTES);
    memory.copy(grown, rareCells, rareCount * RARE_CELL_BYTES);
    rareCells = grown;
  }
  const quotes = i32(byteAt(start) === QUOTE);
  const cell = i32x4((field << 8) | kind, record, start + quotes - i32(text), end - quotes - i32(text));
  v128.store(rareCells + RARE_CELL_BYTES * rareCount++, cell);
  return end;
}

export function rareCellsAt(): usize {
  return rareCells;
}

/** Returns how many cells of rare fields have been read since the last call. */
export function takeRareCount(): i32 {
  const count = rareCount;
  rareCount = 0;
  return count;
}

function objectEnd(from: i32, record: i32): i32 {
  if (byteAt(from) !== OPEN_OBJECT) return ~from;
  let lead = firstLead;
  let at = from;
  while (true) {
    const next = load<usize>(lead, NEXT);
    if (next === 0 || !inline.always(sameBytes(at, load<usize>(next, ADDRESS), load<i32>(next, LENGTH)))) {
      const after = skipSpace(lead === firstLead ? at + 1 : at);
      if (byteAt(after) === CLOSE_OBJECT) return after + 1;
      const fault = parseLead(lead, at, after);
      if (fault < 0) return fault;
    }
    lead = load<usize>(lead, NEXT);
    at += load<i32>(lead, LENGTH);
    const cells = load<usize>(lead, CELLS);
    // Plain strings and numbers are nearly all values, and are read here without a call.
    let end = byteAt(at) === QUOTE ? inline.always(plainTextEnd(at + 1)) : 0;
    if (cells & 1) end = rareValue(i32(cells >> 1), record, at);
    else if (end > 0 && byteAt(end) === QUOTE) inline.always(setCell(cells, capacity, record, TEXT, at + 1, end++));
    else if (u32(byteAt(at) - 0x30) <= 9) {
      end = inline.always(numberEnd(at));
      inline.always(setCell(cells, capacity, record, NUMBER, at, end));
    } else end = otherValue(cells, record, at);
    if (end < 0) return end;
    if (byteAt(end) === CLOSE_OBJECT) return end + 1;
    at = end;
  }
}

function offsetOf(address: i32): i32 {
  return address < 0 ? ~(~address - i32(text)) : address - i32(text);
}

/** Returns the offset after the object at `from`, or `~offset` of a fault. */
export function scanObject(from: i32, record: i32): i32 {
  return offsetOf(objectEnd(from + i32(text), record));
}

/**
 * Reads lines that are one object each, from `from` on, and notes where each starts. It stops at any other line, or
 * after `maxRecords`. Returns the number of records, and `stop` then gives the offset of the next line.
 */
export function scanLines(from: i32, starts: usize, maxRecords: i32): i32 {
  let at = from + i32(text);
  let record = 0;
  for (; record < maxRecords; record++) {
    let end = objectEnd(at, record);
    if (end >= 0 && byteAt(end) !== NEWLINE) end = skipSpace(end);
    if (end < 0 || byteAt(end) !== NEWLINE) break;
    store<i32>(starts + 4 * record, at - i32(text));
    at = end + 1;
  }
  stoppedAt = at - i32(text);
  return record;
}

export function stop(): i32 {
  return stoppedAt;
}

/** Whether the text, which has this length, is one JSON value. */
export function isValid(length: i32): bool {
  allowLineBreaks(true);
  const end = valueEnd(skipSpace(i32(text)), 0);
  return end >= 0 && skipSpace(end) === i32(text) + length;
}
