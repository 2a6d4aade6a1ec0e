// Every element is made here. A string becomes a text node, so no member's text
// is ever parsed as HTML.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// show leaves equal content alone, and with it a selection, a tooltip or an open menu.
export function show(id, ...children) {
  const parent = byId(id);
  const next = parent.cloneNode();
  for (const child of children.flat()) next.append(child);
  if (!next.isEqualNode(parent)) parent.replaceChildren(...next.childNodes);
}

export const shorten = (text, most) => (text.length > most ? text.slice(0, most - 1) + "…" : text);
