// Taps, drags and pinches, by mouse or finger. Plotly knows no pinch, and would take every swipe for its own.

const TAP_PX = { mouse: 6, pen: 10, touch: 12 }; // as far as a press may wander and still be a tap
const SLIP_PX = 12; // a narrower drag is taken for a slip of the hand
const TOUCH_FIRST = matchMedia("(pointer: coarse)").matches;

// `drag` gets the event and its (x, y) step. `pinch` gets the factor of growth, and the middle before and after.
function followGestures(node, { tap, drag, pinch }) {
  const presses = new Map();
  const middle = ([a, b]) => ({ clientX: (a.clientX + b.clientX) / 2, clientY: (a.clientY + b.clientY) / 2 });
  const apart = ([a, b]) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY);
  const places = () => [...presses.values()].map((press) => press.last);
  node.addEventListener("pointerdown", (event) => {
    if (event.isPrimary) presses.clear();
    if (event.button === 0) presses.set(event.pointerId, { first: event, last: event, moved: false });
    if (presses.size > 1) for (const press of presses.values()) press.moved = true;
  }, true);
  // Plotly covers the page while a button is down, so the rest does not come to the node.
  addEventListener("pointermove", (event) => {
    const [press, before] = [presses.get(event.pointerId), places()];
    if (!press) return;
    const step = [event.clientX - press.last.clientX, event.clientY - press.last.clientY];
    press.last = event;
    press.moved ||= apart([press.first, event]) > (TAP_PX[event.pointerType] ?? TAP_PX.mouse);
    if (presses.size === 2) pinch?.((apart(places()) || 1) / (apart(before) || 1), middle(before), middle(places()));
    else if (presses.size === 1 && press.moved) drag?.(event, step);
  }, true);
  addEventListener("pointerup", (event) => {
    const press = presses.get(event.pointerId);
    presses.delete(event.pointerId);
    if (press && !press.moved) setTimeout(() => tap?.(event)); // after plotly has finished with its own
  }, true);
  addEventListener("pointercancel", (event) => presses.delete(event.pointerId), true);
  if (pinch) node.addEventListener("touchmove", (event) => event.touches.length > 1 && event.cancelable && event.preventDefault(), { passive: false });
}

// A finger scrolls the page from over any plot that lacks the class "armed".
addEventListener("touchstart", (event) => event.target.closest(".js-plotly-plot:not(.armed)") && event.stopPropagation(), true);

// A function that asks for `work`. Many requests within a frame are one.
function onceAFrame(work) {
  let asked = false;
  return () => {
    if (asked) return;
    asked = true;
    requestAnimationFrame(() => {
      asked = false;
      work();
    });
  };
}
