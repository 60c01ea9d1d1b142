import type { Sink } from '../../contracts/sink.js';

export function toPostgres(_options: object): Sink {
  throw new Error('toPostgres is not built.');
}
