import { empty, fill, html, svg } from './dom.js';
import type { Axis } from './scales.js';

type Scale = (value: number) => number;

/** A point that has a tooltip. Without `y`, the tooltip is for the chart's whole height. */
interface Hotspot {
  readonly x: number;
  readonly y?: number;
  describe(): (Node | string)[];
}

export interface Drawing {
  readonly label: string;
  readonly x: Axis;
  readonly y: Axis;
  paint(x: Scale, y: Scale): { marks: SVGElement[]; hotspots: Hotspot[] };
}

const TOP = 10;
const RIGHT = 4;
const BOTTOM = 22;
const LETTER_WIDTH = 6.6;

/** Axes, a grid and a tooltip around a drawing, which is made again for other new width. A string is shown in place of a drawing. */
export class Chart {
  private readonly canvas = html('div', 'canvas');
  private readonly cursor = html('div', 'cursor');
  private readonly tip = html('div', 'tip');
  private source: (width: number) => Drawing | string = () => '';
  private hotspots: readonly Hotspot[] = [];
  private pointer: { x: number; y: number } | undefined;

  constructor(private readonly box: HTMLElement) {
    box.replaceChildren(this.canvas, this.cursor, this.tip);
    new ResizeObserver(() => this.draw()).observe(box);
    for (const type of ['pointermove', 'pointerdown', 'pointerleave'] as const) {
      box.addEventListener(type, ({ clientX, clientY }) => {
        const { left, top } = box.getBoundingClientRect();
        this.pointer = type === 'pointerleave' ? undefined : { x: clientX - left, y: clientY - top };
        this.showTooltip();
      });
    }
  }

  show(source: (width: number) => Drawing | string): void {
    this.source = source;
    this.draw();
  }

  private draw(): void {
    const { clientWidth: width, clientHeight: height } = this.box;
    const drawing = width > 0 ? this.source(width) : '';
    this.hotspots = [];
    fill(this.canvas, typeof drawing === 'string' ? empty(drawing) : this.frame(drawing, width, height));
    this.showTooltip();
  }

  private frame(drawing: Drawing, width: number, height: number): SVGElement {
    const left = 10 + LETTER_WIDTH * Math.max(3, ...drawing.y.ticks.map(({ label }) => label.length));
    const x = scale(drawing.x, left, width - RIGHT);
    const y = scale(drawing.y, height - BOTTOM, TOP);
    const { marks, hotspots } = drawing.paint(x, y);
    this.hotspots = hotspots;
    const grid = drawing.y.ticks.flatMap(({ value, label }) => [
      svg('line', { class: 'grid', x1: left, x2: width - RIGHT, y1: y(value), y2: y(value) }),
      svg('text', { x: left - 8, y: y(value) + 4, 'text-anchor': 'end' }, label),
    ]);
    const labels = drawing.x.ticks.map(({ value, label }) => {
      const centre = Math.min(x(value), width - (LETTER_WIDTH * label.length) / 2);
      return svg('text', { x: centre, y: height - 4, 'text-anchor': 'middle' }, label);
    });
    return svg('svg', { width, height, role: 'img', 'aria-label': drawing.label }, ...grid, ...labels, ...marks);
  }

  private showTooltip(): void {
    const { pointer, tip, cursor } = this;
    tip.hidden = !pointer || this.hotspots.length === 0;
    cursor.hidden = tip.hidden;
    if (!pointer || tip.hidden) return;
    const distance = ({ x, y = pointer.y }: Hotspot): number => Math.hypot(x - pointer.x, (y - pointer.y) / 3);
    const hotspot = this.hotspots.reduce((best, other) => (distance(other) < distance(best) ? other : best));
    fill(tip, ...hotspot.describe());
    const fitsRight = hotspot.x + 12 + tip.offsetWidth < this.box.clientWidth;
    tip.style.left = `${fitsRight ? hotspot.x + 12 : Math.max(0, hotspot.x - 12 - tip.offsetWidth)}px`;
    cursor.style.left = `${hotspot.x}px`;
  }
}

function scale({ from, to }: Axis, start: number, end: number): Scale {
  // The values are halved, since their range may be more than a double can hold.
  return (value) => Math.round(10 * (start + ((value / 2 - from / 2) / (to / 2 - from / 2)) * (end - start))) / 10;
}
