import type { Sink } from '../../contracts/sink.js';

export function toDelta(_folder: string, _options?: object): Sink {
  throw new Error('toDelta is not built.');
}
