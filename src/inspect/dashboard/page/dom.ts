// All of the page is made here, from elements and text nodes. No string is ever parsed as markup.

type Child = Node | string | false | null | undefined;
type Attributes = Readonly<Record<string, string | number>>;

const present = (children: readonly Child[]): (Node | string)[] => children.flatMap((child) => child || []);

export function byId<Kind extends HTMLElement = HTMLElement>(id: string): Kind {
  return document.getElementById(id) as Kind;
}

export function html<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  className: string,
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...present(children));
  return element;
}

export function svg(tag: string, attributes: Attributes, ...children: Child[]): SVGElement {
  const element = document.createElementNS('http://www.w3.org/2000/svg', tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...present(children));
  return element;
}

/** Replaces an element's children unless they are equal, so that a selection or a scroll position survives the next status. */
export function fill(parent: Element, ...children: Child[]): void {
  const next = parent.cloneNode(false) as Element;
  next.append(...present(children));
  if (next.isEqualNode(parent)) return;
  const { scrollTop = 0, scrollLeft = 0 } = parent.querySelector('.scroll') ?? {};
  parent.replaceChildren(...next.childNodes);
  parent.querySelector('.scroll')?.scrollTo(scrollLeft, scrollTop);
}

export const empty = (text: string): HTMLElement => html('p', 'empty', text);

/** `tone` is a class that sets a colour. */
export const badge = (tone: string, text = tone): HTMLElement => html('span', `badge ${tone}`, text);

export function legendItem(tone: string, label: string, value?: string): HTMLElement {
  return html('li', '', html('i', `swatch ${tone}`), label, value && html('b', '', value));
}

export type Column<Row> = readonly [heading: string, className: string, cell: (row: Row) => Child | Child[]];

export function table<Row>(columns: readonly Column<Row>[], rows: readonly Row[]): HTMLElement {
  const head = html('tr', '', ...columns.map(([heading, className]) => html('th', className, heading)));
  const body = rows.map((row) =>
    html('tr', '', ...columns.map(([, className, cell]) => html('td', className, ...[cell(row)].flat()))),
  );
  return html('div', 'scroll', html('table', '', html('thead', '', head), html('tbody', '', ...body)));
}
