import type { Stats } from 'node:fs';
import { basename, dirname, join, resolve, sep } from 'node:path';
import { MillraceError } from '../../base/errors.js';
import { Groups } from './groups.js';
import {
  fileAt,
  type Listed,
  listedOf,
  matcherOf,
  mayBeInput,
  namesIn,
  type Scope,
  scopeOf,
  statOf,
} from './listing.js';

interface Root {
  readonly pattern: string;
  top?: Folder;
  hasFiles?: boolean;
}

/** What the folders under one pattern share. */
interface Branch extends Scope {
  readonly root: Root;
  readonly takes: (key: string) => boolean;
  readonly byId: Map<string, Folder>;
}

export interface Folder {
  readonly key: string;
  /** As it was when the tree met it. */
  readonly listed: Listed;
  readonly parent?: Folder;
  readonly branch: Branch;
  readonly depth: number;
  /** What its key and its path put before a name. */
  readonly prefixes: readonly [key: string, path: string];
  readonly names: Set<string>;
  readonly folders: Map<string, Folder>;
  /** Its stamp when `names` was last up to date. */
  stamp?: string;
}

/** What was last seen of the input. Any part can be looked at again. A key is an absolute path. */
export class FileTree {
  /** The files that the patterns take. */
  readonly inputs = new Map<string, Listed>();
  readonly folders = new Groups<Folder>();
  /** How many things a whole walk looks at. */
  size: number;
  private readonly roots: readonly Root[];
  private readonly rootsAt = new Groups<Root>();
  /** Files that were rotated out of the patterns, and are still followed. */
  private readonly strays = new Map<string, Listed>();
  private changes = new Map<string, boolean>();

  constructor(
    patterns: readonly string[],
    private readonly ownFolders: readonly string[],
  ) {
    this.roots = patterns.map((pattern) => ({ pattern }));
    for (const root of this.roots) this.rootsAt.add(resolve(root.pattern), root);
    this.size = patterns.length;
  }

  fileAt(key: string): Listed | undefined {
    return this.inputs.get(key) ?? this.strays.get(key);
  }

  /** The keys at which something came, went or changed, each with whether the same file was there before. */
  takeChanges(): ReadonlyMap<string, boolean> {
    const { changes } = this;
    this.changes = new Map();
    return changes;
  }

  /** Those that stand for nothing, not even an empty folder. */
  emptyPatterns(): string[] {
    this.refreshAll();
    return this.roots.flatMap(({ pattern, top, hasFiles }) => (hasFiles || (top && !top.branch.glob) ? [] : pattern));
  }

  follow(key: string, file: Listed): void {
    if (!this.inputs.has(key)) this.noteStray(key, file);
  }

  /** Looks at everything, one thing at each step. */
  *walk(): Generator<void> {
    for (const root of this.roots) {
      const known = root.top;
      yield this.visitRoot(root);
      if (known && known === root.top) yield* this.walkFolder(known);
    }
    for (const key of this.strays.keys()) yield this.noteStray(key, fileAt(key));
  }

  refreshAll(): void {
    for (const _ of this.walk());
  }

  /** Looks at what the first `most` patterns name, but not into folders that are known. */
  refreshRoots(most: number): void {
    for (const root of this.roots.slice(0, most)) this.visitRoot(root);
  }

  refresh(key: string): void {
    for (const root of this.rootsAt.get(key)) this.visitRoot(root);
    for (const folder of this.folders.get(dirname(key))) this.visit(folder, basename(key));
    if (this.strays.has(key)) this.noteStray(key, fileAt(key));
  }

  /** Looks at the names that have come or gone, and at no other. */
  relist(folder: Folder): void {
    folder.stamp = stampOf(folder);
    const names = namesIn(folder.listed.path).filter(mayBeInput);
    for (const name of names) if (!folder.names.has(name)) this.visit(folder, name);
    if (folder.names.size === names.length) return;
    const present = new Set(names);
    for (const name of folder.names) if (!present.has(name)) this.visit(folder, name);
  }

  /** For each key in turn, the folder at it or around it, and those above. */
  *foldersOver(keys: readonly string[]): Generator<Folder> {
    for (const key of keys)
      for (const nearest of this.folders.get(this.folders.has(key) ? key : dirname(key)))
        for (let folder: Folder | undefined = nearest; folder; folder = folder.parent) yield folder;
  }

  holds(folder: Folder): boolean {
    return folder.branch.byId.get(folder.listed.id) === folder;
  }

  private *walkFolder(folder: Folder): Generator<void> {
    if (this.holds(folder)) this.relist(folder);
    for (const name of folder.names) {
      const known = folder.folders.get(name);
      yield this.visit(folder, name);
      if (known) yield* this.walkFolder(known);
    }
  }

  private visitRoot(root: Root): void {
    const { pattern, top } = root;
    const stats = statOf(pattern);
    const file = stats?.isFile() ? listedOf(pattern, stats) : undefined;
    const scope = file ? undefined : scopeOf(pattern, stats);
    const base = scope && folderOf(scope.base, stats ?? statOf(scope.base));
    this.note(this.inputs, resolve(pattern), file);
    if (file) root.hasFiles = true;
    if (top?.listed.id === base?.id && top?.branch.glob === scope?.glob) return;
    if (top) this.drop(top);
    root.top = undefined;
    if (!scope || !base) return;
    if (stats && this.isOwn(base)) {
      throw new MillraceError(
        'INVALID_OPTION',
        `${pattern} is both the input and a folder that the query writes to. Choose another folder for the output.`,
      );
    }
    root.top = this.add(base, { ...scope, root, takes: matcherOf(scope), byId: new Map() });
    this.relist(root.top);
  }

  private visit(folder: Folder, name: string): void {
    if (!mayBeInput(name) || !this.holds(folder)) return;
    const { branch, prefixes } = folder;
    const key = prefixes[0] + name;
    const path = prefixes[1] + name;
    const stats = statOf(path);
    this.noteName(folder, name, stats !== undefined);
    if (!stats?.isFile()) this.note(this.inputs, key, undefined);
    else if (branch.takes(key)) {
      this.note(this.inputs, key, listedOf(path, stats));
      branch.root.hasFiles = true;
    }
    const known = folder.folders.get(name);
    const found = folder.depth > 1 ? folderOf(path, stats) : undefined;
    if (known?.listed.id === found?.id) return;
    if (known) this.drop(known);
    if (!found || this.isOwn(found)) return;
    // A folder that is known under another name was renamed, or this is a link, which can lead back up.
    const twin = branch.byId.get(found.id);
    if (twin && folderOf(twin.listed.path, statOf(twin.listed.path))?.id === found.id) return;
    if (twin) this.drop(twin);
    if (this.holds(folder)) this.relist(this.add(found, branch, folder));
  }

  private add(listed: Listed, branch: Branch, parent?: Folder): Folder {
    const key = resolve(listed.path);
    const folder: Folder = {
      key,
      listed,
      parent,
      branch,
      depth: parent ? parent.depth - 1 : branch.depth,
      prefixes: [join(key, sep), join(listed.path, '_').slice(0, -1)],
      names: new Set(),
      folders: new Map(),
    };
    parent?.folders.set(basename(key), folder);
    branch.byId.set(listed.id, folder);
    this.folders.add(key, folder);
    this.changes.set(key, false);
    return folder;
  }

  private drop(folder: Folder): void {
    const { key, branch, parent } = folder;
    for (const inner of folder.folders.values()) this.drop(inner);
    for (const name of folder.names) {
      this.note(this.inputs, folder.prefixes[0] + name, undefined);
      this.noteName(folder, name, false);
    }
    if (parent) parent.folders.delete(basename(key));
    else branch.root.top = undefined;
    branch.byId.delete(folder.listed.id);
    this.folders.delete(key, folder);
  }

  private isOwn({ id }: Listed): boolean {
    return this.ownFolders.some((path) => folderOf(path, statOf(path))?.id === id);
  }

  private noteName({ names }: Folder, name: string, isThere: boolean): void {
    this.size += Number(isThere) - Number(names.has(name));
    if (isThere) names.add(name);
    else names.delete(name);
  }

  private noteStray(key: string, file: Listed | undefined): void {
    this.size += Number(file !== undefined) - Number(this.strays.has(key));
    this.note(this.strays, key, file);
  }

  private note(files: Map<string, Listed>, key: string, file: Listed | undefined): void {
    const before = files.get(key);
    if (before?.stamp === file?.stamp) return;
    if (file) files.set(key, file);
    else files.delete(key);
    this.changes.set(key, before?.id === file?.id);
  }
}

function folderOf(path: string, stats: Stats | undefined): Listed | undefined {
  return stats?.isDirectory() ? listedOf(path, stats) : undefined;
}

/** The stamp that a folder has now. It changes when a name comes or goes. */
export function stampOf({ listed: { path } }: Folder): string | undefined {
  return folderOf(path, statOf(path))?.stamp;
}
