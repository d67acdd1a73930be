// Building the page. Text goes in as text nodes only, so a model's name is never read as HTML.

export const $ = (id) => document.getElementById(id);

export const html = (tag, ...rest) => fill(document.createElement(tag), ...rest);

export const span = (style, ...children) => html("span", { class: style }, ...children);

export const svg = (tag, ...rest) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), ...rest);

function fill(node, attributes, ...children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

/** Replace `parent`'s children, but keep the nodes that are unchanged, and so a focus or a click. */
export function patch(parent, children) {
  children.forEach((child, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(child);
    else if (old.cloneNode().isEqualNode(child.cloneNode())) patch(old, [...child.childNodes]);
    else old.replaceWith(child);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

export function onSubmit(formId, action) {
  $(formId).addEventListener("submit", (event) => {
    event.preventDefault();
    action(event);
  });
}

/** Replace a menu's [value, text] options, and select `chosen` if it is among them. */
export function setOptions(select, options, chosen) {
  select.replaceChildren(...options.map(([value, text]) => new Option(text, value)));
  if (options.some(([value]) => String(value) === chosen)) select.value = chosen;
}

/** Fill a <dl> from {term: text}, leaving out the terms that have no text. */
export function setFigures(list, figures) {
  const rows = Object.entries(figures).filter(([, text]) => text);
  list.replaceChildren(
    ...rows.map(([term, text]) => html("div", {}, html("dt", {}, term), html("dd", {}, text))),
  );
}
