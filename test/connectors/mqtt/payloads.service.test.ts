import { foreachBatch, t } from 'millrace';
import { expect, test } from 'vitest';
import { setUp, valuesOf } from '../../support/mqtt.js';
import { describeWith } from '../../support/services.js';

/** The rows and the rejected rows that these payloads give. */
async function read(payloads, schema, source = {}) {
  const { device, job } = await setUp({ schema });
  await job.once();
  await device.sendAll('s/a', payloads);
  return { ...(await job.once(source)), rejected: job.rejected() };
}

describeWith('mosquitto', 'the payloads of fromMqtt', () => {
  test('a payload that is no object is the column value', async () => {
    const cases = [
      ['21.5', '21.5'],
      ['ON', 'ON'],
      ['true', 'true'],
      ['"two words"', 'two words'],
      ['9007199254740993', '9007199254740993'],
      ['007', '007'],
      [' 21.5\r\n', '21.5'],
      ['\ufeffété', 'été'],
      ['OFF\0', 'OFF'],
      ['say "hi"\nand \\ go', 'say "hi"\nand \\ go'],
      ['"a","value":"forged"', '"a","value":"forged"'],
      ['[WARN] hot', '[WARN] hot'],
      ['null', null],
    ];
    const run = await read(
      cases.map(([payload]) => payload),
      { value: t.string().nullable() },
    );
    expect(valuesOf(run)).toEqual(cases.map(([, value]) => value));
  });

  test('a list is one row, whose value is JSON', async () => {
    expect(valuesOf(await read(['[1,\n{"a": 2}]'], { value: t.json() }))).toEqual([[1, { a: 2 }]]);
  });

  test('an object is the row, with the topic, its levels and the time of arrival', async () => {
    const { device, job } = await setUp({
      schema: {
        n: t.int().nullable(),
        topic: t.string().from('$topic'),
        room: t.string().nullable().from('$topic.1'),
        kind: t.string().nullable().from('$topic.2'),
        at: t.timestamp({ unit: 's' }).from('$timestamp'),
      },
    });
    await job.once();
    await device.send('s/hall/"é"', '\ufeff{\n  "n": 1\r\n}\n');
    await device.send('s/cellar', { n: 2, $topic: 'forged', '$topic.2': 'forged' });
    await device.send('s', '{ }');
    const before = Date.now();
    const { rows } = await job.once();
    expect(rows).toMatchObject([
      { n: 1, topic: 's/hall/"é"', room: 'hall', kind: '"é"' },
      { n: 2, topic: 's/cellar', room: 'cellar', kind: null },
      { n: null, topic: 's', room: null, kind: null },
    ]);
    for (const { at } of rows) expect(at).toSatisfy((time) => before <= time && time <= Date.now());
  });

  test('what cannot be read is rejected with its topic and its payload, even in the first batch', async () => {
    const binary = Buffer.of(8, 150, 1);
    const cases = [
      ['', 'is empty', ''],
      ['{"value":', 'cut short', '{"value":'],
      ['{"value":1}\n{"value":2}', 'not valid JSON', '{"value":1}\n{"value":2}'],
      ['ON', '"ON"', 'ON'],
      [binary, 'option decode. Its bytes are kept in base64', binary.toString('base64')],
      ['7'.repeat(17 * 2 ** 20), 'longer than 16 MB', '7'.repeat(2 ** 16)],
    ];
    const run = await read([...cases.map(([payload]) => payload), '1'], { value: t.double() });
    expect(valuesOf(run)).toEqual([1]);
    expect(run.rejected).toEqual(
      cases.map(([, reason, raw], i) => ({
        kind: 'unreadable',
        reason: expect.stringContaining(reason),
        position: { source: 'mqtt', line: i + 1 },
        topic: 's/a',
        timestamp: expect.stringMatching(/^\d{4}-.*Z$/),
        raw,
      })),
    );
  });

  test('a batch that is run again has the same rows and times, and is not sent again', async () => {
    const { device, job } = await setUp({ schema: { value: t.double(), at: t.timestamp().from('$timestamp') } });
    await job.once();
    await device.sendAll('s/a', [1, 'ON', 2]);
    let seen = [];
    const sink = foreachBatch((rows) => {
      seen = rows;
      throw new Error('The sink has failed.');
    });
    await expect(job.once({ sink })).rejects.toThrow('The sink has failed.');
    await device.send('s/a', 'OFF');
    expect((await job.once()).rows).toEqual(seen);
    expect(seen).toHaveLength(2);
    expect(job.rejected()).toMatchObject([
      { raw: 'ON', position: { line: 2 } },
      { raw: 'OFF', position: { line: 4 } },
    ]);
  });

  test('decode reads the bytes, and those that it fails on are kept though it has changed them', async () => {
    const decode = (bytes) => {
      if (bytes.length === 8) return { value: bytes.readBigInt64BE() };
      bytes.fill(0);
      throw new Error('It is not 8 bytes long.');
    };
    const run = await read([Buffer.from('7fffffffffffffff', 'hex'), 'abc'], { value: t.bigint() }, { decode });
    expect(valuesOf(run)).toEqual([2n ** 63n - 1n]);
    expect(run.rejected).toMatchObject([
      { reason: 'decode failed: It is not 8 bytes long. Its bytes are kept in base64', topic: 's/a', raw: btoa('abc') },
    ]);
  });
});
