import { MessageChannel, type MessagePort, Worker } from 'node:worker_threads';
import type { SchedulerLike } from 'rxjs';
import { Interrupted, MillraceError, messageOf } from '../../base/errors.js';
import { requireModule } from '../../base/lazy.js';
import type { Warn } from '../../contracts/context.js';
import type { Assignment } from './assignment.js';
import { GroupMember, type JoinOptions, type MembershipEvent, type TaskStatus } from './member.js';
import { serveTokens } from './tokens.js';

interface MembershipListener {
  readonly scheduler: SchedulerLike;
  readonly warn: Warn;
  onAssignment(assignment: Assignment): void;
  /** The session has expired, and the group has given this instance's tasks to others. It joins again. */
  onTasksLost(): void;
  onFailure(error: unknown): void;
}

/** The main thread's handle on this instance's `GroupMember`. */
export class MembershipClient {
  private readonly port: Worker | MessagePort;
  private readonly left: Promise<void>;
  private readonly waiting = new Set<() => void>();
  private leaseEnd = Number.NEGATIVE_INFINITY;

  constructor(
    joinOptions: JoinOptions,
    private readonly listener: MembershipListener,
  ) {
    this.port = startMember(joinOptions, listener);
    this.left = new Promise((resolve) => {
      this.port.on('message', (event: MembershipEvent) => {
        this.handle(event);
        if (event.kind === 'ended') resolve();
      });
      this.port.on('error', (error: unknown) => resolve(listener.onFailure(error)));
    });
  }

  sendStatus(status: TaskStatus): void {
    this.port.postMessage(status);
  }

  /** Resolves once this instance is known to be a member still. After a long pause, that takes a heartbeat. */
  async confirm(stopping: AbortSignal): Promise<void> {
    while (this.listener.scheduler.now() >= this.leaseEnd) {
      if (stopping.aborted)
        throw new Interrupted(
          'The task was stopped while its group gave no answer. The next owner goes on from there.',
        );
      await new Promise<void>((resolve) => {
        const wake = (): void => {
          this.waiting.delete(wake);
          resolve(stopping.removeEventListener('abort', wake));
        };
        this.waiting.add(wake);
        stopping.addEventListener('abort', wake);
      });
    }
  }

  async leave(): Promise<void> {
    this.port.postMessage('leave');
    await this.left;
    if (this.port instanceof Worker) await this.port.terminate();
    else this.port.close();
  }

  private handle(event: MembershipEvent): void {
    const { listener } = this;
    if (event.kind === 'warning') listener.warn(event.topic, event.message);
    else this.leaseEnd = event.kind === 'alive' ? event.leaseEnd : Number.NEGATIVE_INFINITY;
    if (event.kind === 'alive' && event.assignment) listener.onAssignment(event.assignment);
    if (event.kind === 'lost') listener.onTasksLost();
    if (event.kind === 'ended' && event.failure)
      listener.onFailure(new MillraceError(event.failure.code, event.failure.message));
    for (const wake of this.waiting) wake();
  }
}

/**
 * Starts the member on a thread of its own, or else on this one: a function among the TLS options cannot be passed to a
 * thread, and an application's bundler may have left the worker's file out.
 */
function startMember(joinOptions: JoinOptions, { scheduler, warn }: MembershipListener): Worker | MessagePort {
  const { sasl } = joinOptions.client;
  const tokens = sasl?.mechanism === 'oauthbearer' ? serveTokens(sasl.oauthBearerProvider) : undefined;
  const client = { ...joinOptions.client, sasl: tokens ? undefined : sasl };
  try {
    return new Worker(requireModule.resolve('#group-worker'), {
      workerData: { joinOptions: { ...joinOptions, client }, tokens },
      transferList: tokens && [tokens],
      execArgv: [],
    });
  } catch (error) {
    const cause = error instanceof DOMException ? 'ssl holds more than plain data' : messageOf(error).split('\n')[0];
    warn(
      'heartbeats',
      `Heartbeats cannot have a thread of their own (${cause}), so a function that runs for longer than MILLRACE_GROUP_TIMEOUT costs this instance its tasks.`,
    );
    const { port1, port2 } = new MessageChannel();
    void new GroupMember(joinOptions, port2, scheduler).run();
    return port1;
  }
}
