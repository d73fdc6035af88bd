// Lets a part of a view that holds state of its own ask for the page to be drawn again.

export const redraw = () => dispatchEvent(new Event("redraw"));
export const onRedraw = (listener) => addEventListener("redraw", listener);
