import type { Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { SchedulerLike } from 'rxjs';
import { printable } from '../../base/text.js';
import { untilStopped } from '../../base/user-calls.js';
import type { Environment } from '../../contracts/context.js';
import type { QueryPlan } from '../../engine/plan.js';
import type { Launched } from '../../engine/query.js';
import { type Access, servesPage } from './access.js';
import { healthRuleOf } from './health.js';
import { KeySearch } from './key-search.js';
import { authorityOf, listen } from './listen.js';
import { Recorder } from './recorder.js';
import { routes } from './routes.js';
import { StatusFeed } from './status-feed.js';

// How long the end of a query waits for a page to take the news.
const FAREWELL_MILLIS = 500;

/** Runs a query with a dashboard, which is up before its recovery and goes with its end. */
export async function withDashboard<Out>(
  plan: QueryPlan,
  environment: Environment,
  start: (environment: Environment) => Promise<Launched<Out>>,
): Promise<Launched<Out>> {
  const { scheduler } = environment;
  const recorder = new Recorder(plan, healthRuleOf(plan, process.env.MILLRACE_STUCK_AFTER), scheduler);
  // First, so that a port in use leaves nothing on disk.
  const server = await listen(plan.ui?.port ?? 0, plan.ui?.host ?? '127.0.0.1');
  const { address, port } = server.address() as AddressInfo;
  const access = { address, host: plan.ui?.host, token: process.env.MILLRACE_UI_TOKEN || undefined };
  const feed = new StatusFeed(recorder, scheduler);
  const search = new KeySearch(
    async (key, signal) => (await import('../why/explain.js')).explainKey(plan, key, environment, { signal }),
    scheduler,
  );
  server.on('request', routes({ access, recorder, feed, search }));
  environment.log(printable(`millrace: ${announce(access, port)}`));

  const end = async (failure: { error: unknown } | undefined): Promise<void> => {
    recorder.end(failure);
    await close(server, feed, scheduler);
  };
  try {
    const query = await start({ ...environment, monitor: recorder.monitor });
    query.progress$.subscribe((progress) => recorder.count(progress));
    return endingWith(query, end);
  } catch (error) {
    await end({ error });
    throw error;
  }
}

export function announce(access: Access, port: number): string {
  const url = `http://${authorityOf(access.host ?? access.address, port)}/`;
  if (!servesPage(access))
    return `${url}metrics and ${url}healthz are served. Beyond loopback, the dashboard needs MILLRACE_UI_TOKEN.`;
  return `the dashboard is at ${url}${access.token === undefined ? '' : ' (the password is MILLRACE_UI_TOKEN)'}`;
}

async function close(server: Server, feed: StatusFeed, scheduler: SchedulerLike): Promise<void> {
  const patience = scheduler.schedule(() => server.closeAllConnections(), FAREWELL_MILLIS);
  await feed.end();
  patience.unsubscribe();
  // This also aborts a search.
  await new Promise((resolve) => server.close(resolve).closeAllConnections());
}

/** The same query, which counts as ended only once `end` is done too. */
function endingWith<Out>(
  query: Launched<Out>,
  end: (failure: Awaited<Launched['ended']>) => Promise<void>,
): Launched<Out> {
  const ended = query.ended.then(async (failure) => {
    await end(failure);
    return failure;
  });
  return {
    progress$: query.progress$,
    output$: query.output$,
    ended,
    get isWatched() {
      return query.isWatched;
    },
    get wasStopped() {
      return query.wasStopped;
    },
    get heldRows() {
      return query.heldRows;
    },
    processAllAvailable: () => query.processAllAvailable(),
    awaitTermination: () => query.awaitTermination().finally(() => ended),
    stop: () => query.stop().finally(() => untilStopped(ended)),
  };
}
