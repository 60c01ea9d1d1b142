import { printable, printableLines } from '../base/text.js';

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

export function say(line: string): void {
  clearStatus();
  if (jsonLog) logLine(line);
  else process.stderr.write(`${printableLines(line)}\n`);
}

/** From here on, all that is said is JSON Lines: also the failure that ends the process. */
export function useJsonLog(query: string | undefined): void {
  jsonLog = { query };
}

export function logEvent(level: 'info' | 'warn' | 'error', event: string, fields: object): void {
  const line = JSON.stringify({ time: new Date().toISOString(), level, event, query: jsonLog?.query, ...fields });
  // Its escapes are JSON's too.
  process.stderr.write(`${printable(line)}\n`);
}

/** The library's log takes only text, so a line's kind is read off its form. Without our name, it is a crash. */
function logLine(line: string): void {
  const [, isOurs, isWarning, text] = /^(millrace(?: \(.*?\))?: (warning: )?)?(.*)$/s.exec(line) ?? [];
  const [, message, code] = /^(.*) \[([A-Z_]+)\]$/s.exec(text) ?? [];
  if (isWarning) logEvent('warn', 'warning', { message: text });
  else if (code || !isOurs) logEvent('error', 'failure', { code, message: message ?? text });
  else logEvent('info', 'notice', { message: text });
}
