import { RetryableError } from '../../src/base/retry.js';

const PAGE = 3;

/** S3 in memory, with short pages. Requests wait in `queue` until the story lets them through. */
export class ObjectStore {
  objects = new Map();
  uploads = new Map();
  queue = [];
  /** Hears of every object that appears. */
  onWrite = (_key, _bytes, _upload) => undefined;
  #count = 0;

  constructor({ honoursConditions = true, copies = true } = {}) {
    this.copies = copies;
    this.honoursConditions = honoursConditions;
  }

  /** Aborts the oldest upload to a key, as a server's expiry does, at each step of it. Gives its id. */
  expire(key) {
    const [id] = [...this.uploads].find(([, upload]) => upload.key === key);
    this.uploads.delete(id);
    return id;
  }

  /** The bucket as `owner` reaches it. */
  bucketFor(owner) {
    const bucket = { server: { name: 'the simulated store', wasReached: false } };
    for (const name of [
      'put',
      'get',
      'list',
      'remove',
      'createUpload',
      'putPart',
      'copyPart',
      'complete',
      'abort',
      'listUploads',
    ])
      bucket[name] = (...given) =>
        new Promise((resolve, reject) => {
          const apply = () => this[`do_${name}`](...given);
          const call = `${name} ${given[0].key ?? given[0]}`;
          this.queue.push({ owner, call, apply, resolve, lose: () => reject(new RetryableError('lost')) });
        });
    return bucket;
  }

  do_put(key, bytes, expected, upload) {
    if (this.honoursConditions && expected !== undefined && (this.objects.get(key)?.tag ?? null) !== expected)
      return false;
    this.objects.set(key, { bytes: Buffer.from(bytes), tag: `${this.#count++}` });
    this.onWrite(key, Buffer.from(bytes), upload);
    return true;
  }

  do_get(key, from, length) {
    const { bytes, tag } = this.objects.get(key) ?? {};
    return bytes && { bytes: bytes.subarray(from, from + length), size: bytes.length, tag };
  }

  do_list(prefix, after) {
    const upToSlash = (key) => key.slice(0, key.indexOf('/', prefix.length) + 1 || undefined);
    return pageOf([...new Set([...this.objects.keys()].filter((key) => key.startsWith(prefix)).map(upToSlash))], after);
  }

  do_remove(key) {
    this.objects.delete(key);
  }

  do_createUpload(key) {
    this.uploads.set(`${this.#count}`, { key, parts: [] });
    return `${this.#count++}`;
  }

  do_putPart({ id }, number, bytes) {
    if (!this.uploads.has(id)) return undefined;
    this.uploads.get(id).parts[number - 1] = Buffer.from(bytes);
    return `part-${number}`;
  }

  do_copyPart(upload, source) {
    const { bytes } = this.objects.get(source) ?? {};
    return bytes && this.copies ? this.do_putPart(upload, 1, bytes) : undefined;
  }

  do_complete({ key, id }) {
    const upload = this.uploads.get(id);
    return this.uploads.delete(id) && this.do_put(key, Buffer.concat(upload.parts), undefined, id);
  }

  do_abort({ id }) {
    this.uploads.delete(id);
  }

  do_listUploads(prefix, after) {
    const ids = [...this.uploads].flatMap(([id, { key }]) => (key.startsWith(prefix) ? id : []));
    const { items, next } = pageOf(ids, after);
    return { items: items.map((id) => ({ id, key: this.uploads.get(id).key })), next };
  }
}

function pageOf(names, after = '') {
  const rest = names.sort().filter((name) => name > after);
  return { items: rest.slice(0, PAGE), next: rest.length > PAGE ? rest[PAGE - 1] : undefined };
}
