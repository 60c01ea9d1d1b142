import { startKafka } from '../../services/kafka.mjs';
import { missing } from '../../services/needs.mjs';

/** Starts the broker that the service tests share. Without Java, each of them says so itself. */
export default async function setup(project) {
  if (missing('java')) return;
  const { address, secure, kill } = await startKafka({ secure: true });
  project.provide('kafka', { address, secure });
  return kill;
}
