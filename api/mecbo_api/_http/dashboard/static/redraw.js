// Lets a part of a view ask for the page to be drawn again, or for its data to be fetched at once.

export const redraw = () => dispatchEvent(new Event("redraw"));
export const onRedraw = (listener) => addEventListener("redraw", listener);
export const reload = () => dispatchEvent(new Event("reload"));
export const onReload = (listener) => addEventListener("reload", listener);
