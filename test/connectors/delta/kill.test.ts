import { test } from 'vitest';
import { effort } from '../../support/effort.js';
import { scratch } from '../../support/folders.js';
import { expectKillsToDoNoHarm } from './kills.js';

const KILLS = effort(3, 50);

test(`${KILLS} kills lose and double nothing, and leave no file behind`, () =>
  expectKillsToDoNoHarm(scratch(), 'out', KILLS));
