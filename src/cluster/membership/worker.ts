// Heartbeats have a thread of their own, so that no batch or restore, however long, can hold one up.
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { asyncScheduler } from '../../base/rx.js';
import { GroupMember } from './member.js';

await new GroupMember(workerData, parentPort as MessagePort, asyncScheduler).run();
