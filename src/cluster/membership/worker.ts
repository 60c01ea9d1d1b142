// Heartbeats have a thread of their own, so that no batch or restore, however long, can hold one up.
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { asyncScheduler } from '../../base/rx.js';
import { GroupMember, type JoinOptions } from './member.js';
import { remoteTokenProvider } from './tokens.js';

const { joinOptions, tokens } = workerData as { joinOptions: JoinOptions; tokens: MessagePort | undefined };
const sasl = tokens && ({ mechanism: 'oauthbearer', oauthBearerProvider: remoteTokenProvider(tokens) } as const);
const client = sasl ? { ...joinOptions.client, sasl } : joinOptions.client;

await new GroupMember({ ...joinOptions, client }, parentPort as MessagePort, asyncScheduler).run();
