// Finding and making elements. Text always goes in as text, never as markup.

export const $ = id => document.getElementById(id);

export function shape(parent, name, attributes, text) {
  const node = parent.appendChild(document.createElementNS(parent.namespaceURI, name));
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  if (text !== undefined) node.textContent = text;
  return node;
}

export function clear(...ids) {
  for (const id of ids) $(id).replaceChildren();
}
