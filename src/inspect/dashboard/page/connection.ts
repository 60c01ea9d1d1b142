import type { Status } from '../api.js';

const RETRY_MILLIS = 2000;
// The server sends a status every second, unless a batch keeps its thread busy.
const SILENCE_MILLIS = 10_000;

interface Listener {
  status(status: Status): void;
  /** `silent`: the connection is open, and nothing comes. `lost`: the connection is closed. */
  trouble(kind: 'silent' | 'lost'): void;
}

/** A URL relative to the page, so that it works behind a proxy. It drops any credentials, which fetch would refuse. */
export const urlOf = (path: string): URL => new URL(path, location.origin + location.pathname);

/**
 * Follows the query for as long as the page is open, and any later query at this address. A browser allows only six
 * connections to a server, so a tab that is hidden gives up its own.
 */
export async function follow(listener: Listener): Promise<never> {
  let silence: number | undefined;
  const restartSilenceTimer = (): void => {
    clearTimeout(silence);
    silence = setTimeout(() => listener.trouble('silent'), SILENCE_MILLIS);
  };
  for (;;) {
    while (document.hidden) await nextVisibility();
    const hiding = new AbortController();
    document.addEventListener('visibilitychange', () => hiding.abort(), { signal: hiding.signal });
    restartSilenceTimer();
    for await (const line of lines('api/status', hiding.signal)) {
      restartSilenceTimer();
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

/** Yields the newest whole line of each read, and ends without an error however the connection ends. */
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
