import type { Source } from '../../contracts/source.js';

export function fromMqtt(_options: object): Source {
  throw new Error('fromMqtt is not built.');
}
