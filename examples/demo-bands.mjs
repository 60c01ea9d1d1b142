// Made-up fitness bands for the live demo. Each reports its temperature once a second while it is worn.
const BANDS = 600;
const EARLY_BANDS = 8;
const chance = (share) => Math.random() < share;

export class Bands {
  #tenths = Array.from({ length: BANDS }, () => 360 + Math.floor(10 * Math.random()));
  #seconds = 0;

  /** What a few bands reported in the minute before `now`, so that they have a past to plot from the start. */
  past(now) {
    return Array.from({ length: 60 * EARLY_BANDS }, (_, i) =>
      this.#reading(i % EARLY_BANDS, now - 1000 * (60 - Math.floor(i / EARLY_BANDS))),
    );
  }

  /** The lines of the second that ends at `now`. A few are broken, or were held up for long. */
  lines(now) {
    const second = this.#seconds++;
    const worn = Math.round(BANDS * (0.68 + 0.22 * Math.sin(second / 9) + 0.1 * Math.sin(second / 2.3)));
    const lines = Array.from({ length: worn }, (_, band) => this.#reading(band, now - 1000 + band));
    if (second % 7 === 1) lines.push(this.#reading(second % 3 === 1 ? 7 : second % EARLY_BANDS, now - 20_500));
    if (second % 11 === 1) lines.push(lines[second % 100].slice(0, 46));
    if (second % 17 === 5) lines.push(lines[second % 100].replace(/[\d.]+}/, '"sensor error"}'));
    return lines;
  }

  #reading(band, time) {
    // Mostly a band repeats itself. When it does not, it tends back towards 36.6 degrees.
    if (chance(0.2)) this.#tenths[band] += chance(0.5 + (366 - this.#tenths[band]) / 40) ? 1 : -1;
    const usr = `band-${String(band).padStart(3, '0')}`;
    return JSON.stringify({ ts: new Date(time).toISOString(), usr, tmp: this.#tenths[band] / 10 });
  }
}
