// Pan and zoom by mouse, touch and keyboard.

const TAP_SLACK = 5; // pixels that a pointer may move in a tap
const KEY_ZOOM = 1.6, KEY_PAN = 0.15;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

function steer(view, onTap = () => {}) {
  const { canvas, camera } = view, pointers = new Map();
  let travelled = 0;

  const grip = () => {
    const [first, second = first] = pointers.values();
    return {
      clientX: (first.clientX + second.clientX) / 2,
      clientY: (first.clientY + second.clientY) / 2,
      spread: Math.hypot(first.clientX - second.clientX, first.clientY - second.clientY),
    };
  };

  canvas.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    canvas.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, event);
    travelled = pointers.size > 1 ? Infinity : 0;
  });
  canvas.addEventListener("pointermove", (event) => {
    if (!pointers.has(event.pointerId)) return;
    const before = grip();
    pointers.set(event.pointerId, event);
    const after = grip(), [across, down] = [after.clientX - before.clientX, after.clientY - before.clientY];
    travelled += Math.hypot(across, down);
    if (before.spread && after.spread) camera.zoom(after.spread / before.spread, view.placeOf(before));
    camera.look(camera.x - across / view.scale, camera.y - down / view.scale, camera.span);
  });
  canvas.addEventListener("pointerup", (event) => {
    if (pointers.delete(event.pointerId) && travelled < TAP_SLACK) onTap(view.placeOf(event), event.pointerType === "touch" ? 20 : 8);
  });
  canvas.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
  canvas.addEventListener("dblclick", (event) => camera.zoom(2, view.placeOf(event)));

  // Where the whole scene is shown, a finger or the wheel scrolls the page past the map.
  canvas.addEventListener("touchmove", (event) => {
    if (event.cancelable && (event.touches.length > 1 || !camera.isWhole)) event.preventDefault();
  }, { passive: false });
  canvas.addEventListener("wheel", (event) => {
    if (camera.isWhole && event.deltaY > 0 && !event.ctrlKey) return;
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 33 : 1);
    camera.zoom(Math.exp(-pixels * (event.ctrlKey ? 0.01 : 0.003)), view.placeOf(event));
  }, { passive: false });

  canvas.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const zoom = { "+": KEY_ZOOM, "=": KEY_ZOOM, "-": 1 / KEY_ZOOM, 0: 0 }[event.key], arrow = ARROWS[event.key];
    if (arrow) camera.look(camera.x + arrow[0] * KEY_PAN * camera.span, camera.y + arrow[1] * KEY_PAN * camera.span, camera.span);
    else if (zoom !== undefined) camera.zoom(zoom);
    else return;
    event.preventDefault();
    event.stopPropagation();
  });
}

// Only the handle moves the line between the dates, so that a pinch or a drag never does.
function slideWith(handle, view) {
  const slide = (split) => {
    view.split = Math.min(1, Math.max(0, split));
    handle.style.left = `${100 * view.split}%`;
    handle.setAttribute("aria-valuenow", Math.round(100 * view.split));
    view.redraw();
  };
  handle.addEventListener("pointerdown", (event) => handle.setPointerCapture(event.pointerId));
  handle.addEventListener("pointermove", (event) => {
    if (handle.hasPointerCapture(event.pointerId)) slide((event.clientX - view.canvas.getBoundingClientRect().left) / view.width);
  });
  handle.addEventListener("keydown", (event) => {
    if (!ARROWS[event.key]) return;
    event.preventDefault();
    slide(view.split + 0.05 * ARROWS[event.key][0]);
  });
}
