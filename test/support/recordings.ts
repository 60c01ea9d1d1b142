// Folders as a release left them. A new format adds a file, by RECORD=<name>, and those that are there never change.
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { brotliCompressSync, brotliDecompressSync } from 'node:zlib';
import { allFiles, root, save, scratch } from './folders.js';

const folderOf = (kind) => join(root, 'test/promises', kind);

export const recordingsOf = (kind) =>
  (existsSync(folderOf(kind)) ? readdirSync(folderOf(kind)) : []).flatMap((file) =>
    [JSON.parse(brotliDecompressSync(readFileSync(join(folderOf(kind), file))).toString())]
      .flat()
      .map((each) => ({ file, ...each })),
  );

export const record = (kind, recording) =>
  save(join(folderOf(kind), `${process.env.RECORD}.json.br`), brotliCompressSync(JSON.stringify(recording)), 'wx');

export const filesOf = (at) =>
  Object.fromEntries(
    allFiles(at()).flatMap((path) => (statSync(at(path)).isFile() ? [[path, readFileSync(at(path), 'latin1')]] : [])),
  );

export const unpack = (files) =>
  scratch(Object.fromEntries(Object.entries(files).map(([path, bytes]) => [path, Buffer.from(bytes, 'latin1')])));
