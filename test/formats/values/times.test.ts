import { t } from 'millrace';
import { describe, expect, test } from 'vitest';
import { isoText } from '../../../src/base/time.js';
import { jsonLines } from '../../support/folders.js';
import { failure, readFile } from '../../support/jobs.js';

async function times(texts, options = {}, writeOptions = {}) {
  const { rows } = await readFile(
    jsonLines(texts.map((ts) => ({ ts }))),
    { ts: t.timestamp(options) },
    {},
    writeOptions,
  );
  return rows.map(({ ts }) => isoText(ts));
}

test.each([
  '2024-03-13 14:05:09',
  '2024-03-13T15:05:09+0100',
  '2024-03-13 15:05:09 +01',
  '2024-03-13T15:05:09+01:00[Europe/Paris]',
  '2024-03-13 14:05:09 UTC',
  '2024-03-13 15:05:09 CET',
  '2024-03-13 15:05:09 CET+0100',
  '2024-03-13 16:05:09 CEST +02:00',
  '2024-03-13 19:35:09 IST+0530',
  '2024-03-14 01:05:09 AEDT+1100',
  '2024-03-13 16:05:09 UTC+2',
  '2024-03-13 15:05:09 +0100 CET',
  '2024-03-13 08:05:09.000 -0600 CST m=+0.000021',
  '2024-03-13 17:05:09 +0300 +03',
  '2024-03-13 15:05:09 +01:00 Europe/Paris',
  '2024-03-13 140509',
  '2024 3 13 14 5 9',
  '2024/3/13 14:05:09,000',
  '20240313T140509Z',
  '13.03.2024 14.05.09',
  '13/03/2024, 14:05:09',
  '3/13/2024 2:05:09\u202fPM',
  '13-Mar-24 14:05:09',
  '13/Mar/2024:09:05:09 -0500',
  'Wed, 13 Mar 2024 14:05:09 GMT',
  'March 13, 2024 at 2:05:09 pm',
  'Wed Mar 13 14:05:09 2024',
  'Wed Mar 13 2024 15:05:09 GMT+0100 (Central European Standard Time)',
  1_710_338_709_000,
  '1710338709000000000',
])('the time %s is read', async (text) => {
  expect(await times([text])).toEqual(['2024-03-13T14:05:09.000Z']);
});

test.each(['CET+0200', '+0200 CET', 'CET-1', 'MSK-3', 'IST', '+0100 PM'])(
  'the zone %s is not guessed at',
  async (zone) => {
    const good = '2024-03-13T14:05:09.000Z';
    expect(await times([good, good, `2024-03-13 03:05:09 ${zone}`])).toEqual([good, good]);
  },
);

test('one instant is one number, however it is spelt', async () => {
  const expected = ['2024-03-13T14:05:09.123456Z'];
  expect(await times(['2024-03-13T14:05:09.123456789Z'])).toEqual(expected);
  expect(await times([1_710_338_709.123456], { unit: 's' })).toEqual(expected);
  expect(await times(['1710338709123456789', '+1710338709123456789'])).toEqual([...expected, ...expected]);
  expect(await times([1_710_338_709_123_456], { unit: 'us' })).toEqual(expected);
  expect(
    await times(['13|03|24 15:05:09.123456'], { format: 'dd|MM|yy HH:mm:ss.SSSSSS', zone: 'Europe/Paris' }),
  ).toEqual(expected);
});

describe('the order of day and month', () => {
  test('the order is taken from any date that shows it, even beyond the first batch', async () => {
    expect(await times(['03/04/2024', '13/04/2024'], {}, { batchRows: 1 })).toEqual([
      '2024-04-03T00:00:00.000Z',
      '2024-04-13T00:00:00.000Z',
    ]);
    expect(await times(['03/04/2024', '04/13/2024'])).toEqual(['2024-03-04T00:00:00.000Z', '2024-04-13T00:00:00.000Z']);
  });

  test('the order is never guessed', async () => {
    await expect(times(['04/04/2024 09:00', '03/04/2024 10:00'])).rejects.toMatchObject(
      failure(
        'AMBIGUOUS_DATE',
        /input:2: "03\/04\/2024 10:00" in column "ts" could be 3 April or 4 March.\n.*--time-format.* 'dd\/MM\/yyyy HH:mm' or 'MM\/dd\/yyyy HH:mm'/,
      ),
    );
    await expect(times(['13/04/2024', '04/13/2024', '03/04/2024'])).rejects.toMatchObject(failure('AMBIGUOUS_DATE'));
    await expect(times(['13/04/24'])).rejects.toMatchObject(failure('AMBIGUOUS_DATE', "'yy/MM/dd'"));
  });
});

describe('the repeated autumn hour', () => {
  const inBerlin = async (clocks, batchRows) =>
    (
      await times(
        clocks.map((clock) => `2024-10-27 ${clock}:00`),
        { zone: 'Europe/Berlin' },
        { batchRows },
      )
    ).map((time) => time.slice(11, 16));

  test.each([1, 100])('the order of the rows tells the two runs apart, in batches of %d', async (batchRows) => {
    expect(await inBerlin(['01:30', '02:00', '02:30', '02:00', '02:30', '03:00'], batchRows)).toEqual([
      '23:30',
      '00:00',
      '00:30',
      '01:00',
      '01:30',
      '02:00',
    ]);
    expect(await inBerlin(['01:30', '02:30', '02:30'], batchRows)).toEqual(['23:30', '00:30', '01:30']);
    expect(await inBerlin(['01:00', '02:00', '02:00', '03:00'], batchRows)).toEqual([
      '23:00',
      '00:00',
      '01:00',
      '02:00',
    ]);
  });

  test.each([1, 100])('the two runs are told apart with the newest row first, in batches of %d', async (batchRows) => {
    expect(await inBerlin(['03:00', '02:30', '02:00', '02:30', '02:00', '01:30'], batchRows)).toEqual([
      '02:00',
      '01:30',
      '01:00',
      '00:30',
      '00:00',
      '23:30',
    ]);
  });

  test.each([1, 100])(
    'a repeated or slightly late row does not start the second run, in batches of %d',
    async (batchRows) => {
      expect(await inBerlin(['01:59', '02:00', '02:00', '02:05', '02:04'], batchRows)).toEqual([
        '23:59',
        '00:00',
        '00:00',
        '00:05',
        '00:04',
      ]);
    },
  );
});

test('a wrong pattern or zone is refused with the right spelling', async () => {
  await expect(times(['x'], { format: 'YYYY-MM-DD' })).rejects.toMatchObject(failure('INVALID_OPTION', 'yyyy'));
  await expect(times(['x'], { format: '%d/%m' })).rejects.toMatchObject(failure('INVALID_OPTION', 'dd/MM/yyyy'));
  await expect(times(['x'], { zone: 'Europe/Pariss' })).rejects.toMatchObject(
    failure('INVALID_OPTION', 'Europe/Paris'),
  );
});
