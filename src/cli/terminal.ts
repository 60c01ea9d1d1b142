import type { LogRecord } from '../base/log.js';
import { printable, printableLines } from '../base/text.js';

const LEVELS = { notice: 'info', warning: 'warn', failure: 'error' } as const;

let statusShown = false;
let jsonLog: { readonly query: string | undefined } | undefined;

/** Keeps one line up to date, where standard error is a terminal. */
export function showStatus(text: string): void {
  if (!process.stderr.isTTY || process.env.TERM === 'dumb') return;
  process.stderr.write(`\r\x1b[K${text.slice(0, (process.stderr.columns || 80) - 1)}`);
  statusShown = true;
}

export function clearStatus(): void {
  if (statusShown) process.stderr.write('\r\x1b[K');
  statusShown = false;
}

/** Writes a line to standard error, or under `--log json` its record. */
export function say(line: string, { event, ...fields }: LogRecord = { event: 'notice', message: line }): void {
  clearStatus();
  if (jsonLog) logEvent(LEVELS[event], event, fields);
  else process.stderr.write(`${printableLines(line)}\n`);
}

/** Makes `say` write JSON Lines from here on, also for the failure that ends the process. */
export function useJsonLog(query: string | undefined): void {
  jsonLog = { query };
}

export function logEvent(level: 'info' | 'warn' | 'error', event: string, fields: object): void {
  const line = JSON.stringify({ time: new Date().toISOString(), level, event, query: jsonLog?.query, ...fields });
  // The escapes that keep a terminal safe are valid in JSON too.
  process.stderr.write(`${printable(line)}\n`);
}
