/** The limits that docs/limits.md states. */
export const MAX_RECORD_BYTES = 16 * 2 ** 20;
export const MAX_NESTING = 200;
export const MAX_COLUMNS = 4096;
export const MAX_NAME_LENGTH = 10_000;
export const MAX_BUFFER_BYTES = 2 ** 31 - 1;
export const MAX_ROW_GROUP_BYTES = 2 ** 30;
