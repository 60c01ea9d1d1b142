export { type TestBatch, type TestDriver, testJob } from './test-job.js';
