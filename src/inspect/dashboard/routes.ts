import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import { dirname, join } from 'node:path';
import { messageOf } from '../../base/errors.js';
import { requireModule } from '../../base/lazy.js';
import { type Access, refusalOf } from './access.js';
import type { KeySearch } from './key-search.js';
import { scrape } from './metrics.js';
import type { Recorder } from './recorder.js';
import type { StatusFeed } from './status-feed.js';

interface Site {
  readonly access: Access;
  readonly recorder: Recorder;
  readonly feed: StatusFeed;
  readonly search: KeySearch;
}

interface Content {
  readonly type: string;
  readonly body: string;
}

const HEADERS = new Map([
  [
    'Content-Security-Policy',
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; " +
      "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
  ],
  ['Cross-Origin-Resource-Policy', 'same-origin'],
  ['X-Content-Type-Options', 'nosniff'],
  ['Referrer-Policy', 'no-referrer'],
  ['Cache-Control', 'no-store'],
]);

const text = (line: string): Content => ({ type: 'text/plain; charset=utf-8', body: `${line}\n` });
const json = (value: unknown): Content => ({ type: 'application/json', body: JSON.stringify(value) });

export function routes(site: Site): RequestListener {
  return (request, response) => {
    for (const [name, value] of HEADERS) response.setHeader(name, value);
    // Nothing that goes wrong here may reach the query.
    answer(site, request, response).catch((error: unknown) => {
      if (response.headersSent) response.destroy();
      else send(response, 500, text(`The dashboard failed, though the query is not affected: ${messageOf(error)}`));
    });
  };
}

async function answer(site: Site, request: IncomingMessage, response: ServerResponse): Promise<void> {
  const { recorder } = site;
  const [path, query] = (request.url ?? '').split(/\?(.*)/s);
  const refusal = refusalOf(site.access, path, request.headers);
  if (refusal) return send(response, refusal.status, text(refusal.message), refusal.headers);
  if (request.method !== 'GET' && request.method !== 'HEAD')
    return send(response, 405, text('The dashboard is read-only. Use GET.'), { Allow: 'GET, HEAD' });
  const isHead = request.method === 'HEAD';

  switch (path) {
    case '/metrics':
      return send(response, 200, await scrape(recorder));
    case '/healthz': {
      const { phase, trouble } = recorder.health();
      // The message of a failure may quote a row, and this route has no token.
      const why = phase === 'stuck' ? `\n${trouble}` : '';
      return send(response, phase === 'stuck' || phase === 'failed' ? 503 : 200, text(phase + why));
    }
    case '/api/status':
      response.writeHead(200, { 'Content-Type': 'application/x-ndjson', 'X-Accel-Buffering': 'no' });
      return isHead ? void response.end() : site.feed.add(response);
    case '/api/key': {
      if (isHead) return void response.writeHead(200, { 'Content-Type': 'application/json' }).end();
      const left = new AbortController();
      response.on('close', () => left.abort());
      const { status, result } = await site.search.run(new URLSearchParams(query).getAll('key'), left.signal);
      return send(response, status, json(result));
    }
    default: {
      const file = pageFiles()[path];
      if (file?.body === undefined) return send(response, 404, text('There is nothing here. The dashboard is at /.'));
      return send(response, 200, file);
    }
  }
}

/** By path, as scripts/build-page.mjs wrote them. */
function pageFiles(): Partial<Record<string, Content>> {
  return requireModule(join(dirname(requireModule.resolve('millrace/package.json')), 'dist/page.json'));
}

function send(response: ServerResponse, status: number, { type, body }: Content, headers = {}): void {
  response.writeHead(status, { ...headers, 'Content-Type': type, 'Content-Length': Buffer.byteLength(body) }).end(body);
}
