// Numbers that are written with a unit, such as 21.5 °C.

/** `any` takes every word after a number and a space for its unit. With `known`, 404 Missing stays text. */
export type UnitRule = 'known' | 'any';

const PREFIXED =
  '[GMkKhdcmµμun]?(?:Wh|Wp|W|VAh|VArh?|varh?|VA|V|Ah|A|Hz|Pa|bar|g|t|m|[lL]|s|J|Nm|N|\u03a9|\u2126|[oO]hms?|S|F|H|T|Sv|Bq|mol|cal|i?B|bps|bit|lx|lm|cd)';
const OTHERS =
  '[°º] ?[CFK]?|[℃℉CK‰€$£¥]|deg ?[CF]?|%(?: ?[rR][HhF])?|pp[mbt]|dB[mAi]?|rpm|bpm|psi|atm|(?:mm|in)Hg|Torr|mb|mph|kmh|kph|kn|in|ft|yd|mi|lbs?|oz|gal|sec|min|h|d|lux|pF|Ti?B';
const TERM = `(?:${PREFIXED}|${OTHERS})[²³23]?`;
const KNOWN = new RegExp(`^/?${TERM}(?:[/·*]${TERM})*$`);
const KNOWN_IN_ANY_CASE = new RegExp(KNOWN.source, 'i');
const WORD = /^[\p{L}°%][\p{L}°%²³/·]*$/u;
const MEASURE = /^([-+\u2212]?(?:\d[\d.,'’ \u00a0\u202f\u2009]*\d|\d|[.,]\d+)(?:[eE][+-]?\d+)?)(\s*)([^\d\s.,].*)$/;
const MAX_MEASURE_BYTES = 64;
const MAX_UNIT_BYTES = 20;

function isKnown(unit: string): boolean {
  // In a short unit only the letter case tells it from a suffix, such as that of 4th.
  return (unit.length < 3 ? KNOWN : KNOWN_IN_ANY_CASE).test(unit);
}

/** Splits text into a number and its unit. The number is not validated yet. */
export function splitUnit(text: string, rule: UnitRule): { number: string; unit: string } | undefined {
  if (text.length > MAX_MEASURE_BYTES) return undefined;
  const [, number, space, unit] = MEASURE.exec(text.trim()) ?? [];
  if (unit === undefined) return undefined;
  return isKnown(unit) || (rule === 'any' && space !== '' && WORD.test(unit)) ? { number, unit } : undefined;
}

/** A cheap test on bytes that rules out words, times and ids, so that no string is made of them. */
export function mayHaveUnit(data: Uint8Array, start: number, end: number): boolean {
  const first = data[start];
  if (end - start > MAX_MEASURE_BYTES || (first > 0x39 && first !== 0xe2)) return false;
  let at = end;
  // The only digits in a unit are the powers 2 and 3.
  while (at > start && (data[at - 1] > 0x39 || data[at - 1] < 0x30 || isPower(data, at - 1, start))) at--;
  if (at === end || at === start || end - at > MAX_UNIT_BYTES) return false;
  while (--at > start) if (data[at] > 0x39 && data[at] < 0x80 && (data[at] | 0x20) !== 0x65) return false;
  return true;
}

function isPower(data: Uint8Array, at: number, start: number): boolean {
  if (at === start || (data[at] !== 0x32 && data[at] !== 0x33)) return false;
  const before = data[at - 1] | 0x20;
  return before > 0x65 && before <= 0x7a;
}
