// Views are trees of plain objects, which `render` applies to the page. Elements that stay are kept, and with
// them focus, selection and scrolling. Strings only ever become text nodes and attribute values.

const SVG = "http://www.w3.org/2000/svg";
const applied = new WeakMap();

/**
 * `h("a.button", {href}, "Text")`. Beside attributes, props may hold `on…` handlers, a `style` object,
 * a `key` that tells siblings apart, and `draw` and `erase` for an element whose content is another's to manage.
 */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const hasProps = children[0]?.constructor === Object;
  const props = hasProps ? children.shift() : {};
  const names = [...classes, props.class].filter(Boolean).join(" ");
  return new View(tag || "div", { ...props, class: names || null }, children.flat(Infinity));
}

class View {
  constructor(tag, props, children) {
    Object.assign(this, { tag, props, children });
  }
}

export function render(parent, views) {
  const keyed = new Map([...parent.children].map((element) => [applied.get(element)?.props.key, element]));
  keyed.delete(undefined);
  const wanted = new Set(views.map((view) => view?.props?.key));
  for (const [key, element] of keyed) if (!wanted.has(key)) remove(element);
  views.forEach((view, place) => {
    const present = parent.childNodes[place];
    const isKeyed = present && applied.get(present)?.props.key !== undefined;
    let node = view?.props?.key === undefined ? !isKeyed && present : keyed.get(view.props.key);
    if (node && applied.get(node)?.tag !== view?.tag) node = void remove(node);
    node ||= create(parent, view);
    if (node !== parent.childNodes[place]) parent.insertBefore(node, parent.childNodes[place] ?? null);
    update(node, view);
  });
  while (parent.childNodes.length > views.length) remove(parent.lastChild);
}

function create(parent, view) {
  if (!(view instanceof View)) return document.createTextNode("");
  const isSvg = view.tag === "svg" || parent.namespaceURI === SVG;
  return isSvg ? document.createElementNS(SVG, view.tag) : document.createElement(view.tag);
}

function update(node, view) {
  if (!(view instanceof View)) {
    // An absent part keeps its place as empty text, so that its siblings keep theirs.
    const text = view === false ? "" : String(view ?? "");
    if (node.data !== text) node.data = text;
    return;
  }
  const before = applied.get(node)?.props ?? {};
  const { key, draw, erase, ...props } = view.props;
  applied.set(node, view);
  for (const name of Object.keys(before)) if (!(name in view.props)) set(node, name, null);
  for (const [name, value] of Object.entries(props)) {
    if (value !== before[name] || name === "value") set(node, name, value);
  }
  if (draw) draw(node);
  else render(node, view.children);
}

function set(element, name, value) {
  if (name.startsWith("on")) {
    element[name] = value;
  } else if (name === "value") {
    if (element !== document.activeElement) element.value = value ?? "";
  } else if (value === null || value === undefined || value === false) {
    element.removeAttribute(name);
  } else if (name === "style") {
    element.style.cssText = "";
    for (const [property, setting] of Object.entries(value)) element.style.setProperty(property, setting);
  } else {
    element.setAttribute(name, value === true ? "" : value);
  }
}

function remove(node) {
  for (const each of [node, ...(node.querySelectorAll?.("div") ?? [])]) applied.get(each)?.props.erase?.(each);
  node.remove();
}
