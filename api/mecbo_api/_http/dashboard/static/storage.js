// What the browser remembers. Where storage is forbidden, values last as long as the page.

function store(area) {
  const held = new Map();
  const attempt = (work) => {
    try {
      return work(window[area]);
    } catch {
      return null;
    }
  };
  return {
    get: (name) => (held.has(name) ? held.get(name) : attempt((storage) => storage.getItem(`mecbo.${name}`))),
    set(name, value) {
      held.set(name, value);
      attempt((storage) => (value ? storage.setItem(`mecbo.${name}`, value) : storage.removeItem(`mecbo.${name}`)));
    },
  };
}

export const lasting = store("localStorage");
export const forThisTab = store("sessionStorage");
