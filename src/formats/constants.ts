// This file imports nothing, so that wasm/ can share it and the bundler folds its numbers into the hot loops.

// The kinds of cell. The first three hold no value.
export const ABSENT = 0;
export const NULL = 1;
export const EMPTY = 2;
/** A string in a format that has other types too, such as JSON. */
export const TEXT = 3;
/** Text that may stand for a value of any type, as in CSV. */
export const LOOSE = 4;
export const NUMBER = 5;
export const BOOLEAN = 6;
export const NESTED = 7;
/** A JSON string whose escapes are still to be undone. */
export const ESCAPED = 8;

export const QUOTE = 0x22;
export const BACKSLASH = 0x5c;
export const COMMA = 0x2c;
export const SEMICOLON = 0x3b;
export const HASH = 0x23;
export const COLON = 0x3a;
export const OPEN_OBJECT = 0x7b;
export const CLOSE_OBJECT = 0x7d;
export const OPEN_ARRAY = 0x5b;
export const CLOSE_ARRAY = 0x5d;
export const TAB = 0x09;
export const NEWLINE = 0x0a;
export const RETURN = 0x0d;
export const SPACE = 0x20;
