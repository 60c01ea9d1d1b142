import { printableLines } from './text.js';

/** What a line of the log says, as fields for `--log json`. */
export interface LogRecord {
  readonly event: 'notice' | 'warning' | 'failure';
  readonly code?: string;
  readonly message: string;
}

/** A line without a record is a notice. */
export type Log = (line: string, record?: LogRecord) => void;

export function logNotice(log: Log, text: string): void {
  const message = printableLines(text);
  log(`millrace: ${message}`, { event: 'notice', message });
}

export function logWarning(log: Log, text: string, queryName?: string): void {
  const message = printableLines(text);
  const name = queryName === undefined ? '' : ` (${printableLines(queryName)})`;
  log(`millrace${name}: warning: ${message}`, { event: 'warning', message });
}
