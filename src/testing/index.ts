export { checkRecovery } from './check-recovery.js';
export { type TestBatch, type TestDriver, testJob } from './test-job.js';
