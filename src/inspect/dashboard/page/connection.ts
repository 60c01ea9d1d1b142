import type { Status } from '../status.js';

const RETRY_MILLIS = 2000;
// The server speaks every second, unless a batch keeps its thread busy.
const SILENCE_MILLIS = 10_000;

interface Listener {
  status(status: Status): void;
  /** `silent`: the line is open, and nothing comes. `lost`: it is closed. */
  trouble(kind: 'silent' | 'lost'): void;
}

/** Beside the page, also behind a proxy. fetch would refuse the credentials that the page's own address may have. */
export const urlOf = (path: string): URL => new URL(path, location.origin + location.pathname);

/**
 * Follows the query for as long as the page is open, and so also the next one at this address. A browser allows six
 * connections to it, so a tab that is hidden gives up its own.
 */
export async function follow(listener: Listener): Promise<never> {
  let silence: number | undefined;
  const expect = (): void => {
    clearTimeout(silence);
    silence = setTimeout(() => listener.trouble('silent'), SILENCE_MILLIS);
  };
  for (;;) {
    while (document.hidden) await nextVisibility();
    const hiding = new AbortController();
    document.addEventListener('visibilitychange', () => hiding.abort(), { signal: hiding.signal });
    expect();
    for await (const line of lines('api/status', hiding.signal)) {
      expect();
      listener.status(JSON.parse(line));
    }
    clearTimeout(silence);
    if (hiding.signal.aborted) continue;
    hiding.abort();
    listener.trouble('lost');
    await new Promise((resolve) => setTimeout(resolve, RETRY_MILLIS));
  }
}

function nextVisibility(): Promise<unknown> {
  return new Promise((resolve) => document.addEventListener('visibilitychange', resolve, { once: true }));
}

/** Ends when the connection does, however it does. */
async function* lines(path: string, signal: AbortSignal): AsyncGenerator<string> {
  const response = await fetch(urlOf(path), { signal }).catch(() => undefined);
  if (!response?.ok || !response.body) return;
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = ''; ; ) {
    const chunk = await reader.read().catch(() => undefined);
    if (!chunk || chunk.done) return;
    const whole = (rest + chunk.value).split('\n');
    rest = whole.pop() ?? '';
    yield* whole.slice(-1);
  }
}
