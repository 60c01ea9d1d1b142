// Polls an HTTP API by a cursor, and keeps the readings that have changed.
// GET /readings?after=<id>&limit=<n> gives the next readings as a JSON array, in order of their rising ids.
import { defineSource, readStream, t, toParquet } from 'millrace';

const api = process.env.API_URL ?? 'http://localhost:8080';
const PAGE_SIZE = 500;

const readings = defineSource<number>({
  name: 'readings API',
  open({ signal }) {
    async function page(after: number, limit: number): Promise<{ id: number }[]> {
      const headers = { authorization: `Bearer ${process.env.API_TOKEN}` };
      const response = await fetch(`${api}/readings?after=${after}&limit=${limit}`, { headers, signal });
      if (response.ok) return (await response.json()) as { id: number }[];
      // No retry mends a wrong token or address.
      const fatal = [401, 403, 404].includes(response.status);
      throw Object.assign(new Error(`the API answered ${response.status}`), { fatal });
    }
    // `latest` has to fetch a page to learn where it ends, so `read` can use that page.
    let fetched: { after: number; items: { id: number }[] } | undefined;
    return {
      async latest(after = 0, maxRows) {
        fetched = { after, items: await page(after, Math.min(maxRows, PAGE_SIZE)) };
        return fetched.items.at(-1)?.id;
      },
      async *read(after = 0, to) {
        const items = fetched?.after === after ? fetched.items : await page(after, PAGE_SIZE);
        yield* items.filter(({ id }) => id <= to);
      },
    };
  },
});

export default readStream(readings, { id: t.int(), ts: t.timestamp(), sensor: t.string(), celsius: t.double() })
  .withEventTime('ts')
  .dropUnchanged({ key: 'sensor', value: 'celsius' })
  .writeStream(toParquet('out'));
