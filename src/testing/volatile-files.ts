import { resolve, sep } from 'node:path';

/** Gives a whole number that is at least 0 and less than `below`. */
export type Random = (below: number) => number;

export function seededRandom(seed: number): Random {
  let state = seed | 0;
  return (below) => {
    state = (state + 0x9e3779b9) | 0;
    let mixed = Math.imul(state ^ (state >>> 16), 0x21f0aaad);
    mixed = Math.imul(mixed ^ (mixed >>> 15), 0x735a2d97);
    return ((mixed ^ (mixed >>> 15)) >>> 0) % below;
  };
}

export class File {
  /** The bytes are never changed in place, so that a reader can keep them. */
  bytes: Buffer = Buffer.alloc(0);
  /** How many of the bytes are safe from a power cut. */
  synced = 0;
  /** As on Linux, after a failed sync a second one succeeds and saves nothing. */
  isPoisoned = false;
}

export class Folder {
  names = new Map<string, Node>();
  readonly durable = new Map<string, Node>();
}

type Node = File | Folder;
export type Entry = readonly [folder: Folder, name: string];
/** An undefined `node` removes the name. */
type Edit = readonly [...Entry, node: Node | undefined];

/** The edits of one call. A power cut keeps or loses them together, which makes a rename atomic. */
interface Change {
  readonly edits: readonly Edit[];
  readonly unsynced: Set<Folder>;
}

function edit(names: Map<string, Node>, name: string, node: Node | undefined): void {
  if (node) names.set(name, node);
  else names.delete(name);
}

function touchSameName(a: Change, b: Change): boolean {
  return a.edits.some(([folder, name]) => b.edits.some(([other, itsName]) => other === folder && itsName === name));
}

/**
 * Files and folders that keep only what POSIX promises. Content is safe once its file is synced, and a change of names
 * once all its folders are. A power cut keeps any mix of the rest, but never reorders the changes to one name.
 */
export class VolatileFiles {
  private readonly root = new Folder();
  private pending: Change[] = [];

  find(path: string): Node | undefined {
    let node: Node | undefined = this.root;
    for (const name of namesOf(path)) node = node instanceof Folder ? node.names.get(name) : undefined;
    return node;
  }

  /** The names in a folder that would survive a power cut. */
  durableNames(path: string): string[] {
    let node: Node | undefined = this.root;
    for (const name of namesOf(path)) node = node instanceof Folder ? node.durable.get(name) : undefined;
    return node instanceof Folder ? [...node.durable.keys()] : [];
  }

  /** All files under a folder, with their paths relative to it. */
  walk(path: string): [path: string, file: File][] {
    const filesIn = (node: Node | undefined, prefix: string): [string, File][] =>
      node instanceof File
        ? [[prefix, node]]
        : [...(node?.names ?? [])].flatMap(([name, child]) => filesIn(child, prefix ? `${prefix}/${name}` : name));
    return filesIn(this.find(path), '');
  }

  /** Undefined if the parent folder does not exist. */
  entryOf(path: string): Entry | undefined {
    const folder = this.find(resolve(path, '..'));
    return folder instanceof Folder ? [folder, namesOf(path).at(-1) ?? ''] : undefined;
  }

  change(...edits: Edit[]): void {
    for (const [folder, name, node] of edits) edit(folder.names, name, node);
    this.pending.push({ edits, unsynced: new Set(edits.map(([folder]) => folder)) });
  }

  sync(folder: Folder): void {
    for (const { unsynced } of this.pending) unsynced.delete(folder);
    const safe: Change[] = [];
    for (const change of this.pending.toReversed())
      if (change.unsynced.size === 0 || safe.some((later) => touchSameName(change, later))) safe.push(change);
    this.pending = this.pending.filter((change) => !safe.includes(change));
    for (const change of safe.reverse()) persist(change);
  }

  cutPower(random: Random): void {
    const lost: Change[] = [];
    // The share that is kept varies, since an even chance for each change would seldom keep all or none.
    const keptInFour = random(5);
    for (const change of this.pending.splice(0)) {
      if (random(4) < keptInFour && !lost.some((earlier) => touchSameName(change, earlier))) persist(change);
      else lost.push(change);
    }
    forgetUnsynced(this.root, random);
  }
}

function namesOf(path: string): string[] {
  return resolve(path).split(sep).filter(Boolean);
}

function persist({ edits }: Change): void {
  for (const [folder, name, node] of edits) edit(folder.durable, name, node);
}

function forgetUnsynced(node: Node, random: Random): void {
  if (node instanceof Folder) {
    node.names = new Map(node.durable);
    for (const child of node.names.values()) forgetUnsynced(child, random);
    return;
  }
  const { bytes, synced } = node;
  if (synced < bytes.length) {
    const tear = synced + random(bytes.length - synced);
    // The unsynced part survives whole, not at all, as its start, or as its end after a hole.
    node.bytes = [
      bytes,
      bytes.subarray(0, synced),
      bytes.subarray(0, tear),
      Buffer.from(bytes).fill(0, synced, tear + 1),
    ][random(4)];
  }
  node.synced = node.bytes.length;
  node.isPoisoned = false;
}
