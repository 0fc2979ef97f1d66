// The gestures that zoom and pan the map.

const ZOOM_PER_WHEEL_PIXEL = 1.003;

// A pointer that moves by fewer pixels is clicking, and not dragging.
const DRAG_FROM = 5;

/** The wheel, a drag and a pinch on an element. Each calls `onMove(from, to, factor)`, with pixels of the element. */
class Gestures {
  constructor(element, onMove) {
    this.element = element;
    this.onMove = onMove;
    this.pointers = new Map();
    this.hasDragged = false;
    element.addEventListener("wheel", (event) => this.turnWheel(event), { passive: false });
    element.addEventListener("pointerdown", (event) => this.press(event));
    element.addEventListener("pointermove", (event) => this.drag(event));
    for (const type of ["pointerup", "pointercancel", "pointerleave"]) {
      element.addEventListener(type, (event) => this.pointers.delete(event.pointerId));
    }
  }

  pixelOf(event) {
    const box = this.element.getBoundingClientRect();
    return { x: event.clientX - box.left, y: event.clientY - box.top };
  }

  turnWheel(event) {
    if (event.deltaY > 0 && !this.element.classList.contains("zoomed")) {
      // There is nothing to zoom out of, so the page may scroll.
      return;
    }
    event.preventDefault();
    const pixel = this.pixelOf(event);
    this.onMove(pixel, pixel, ZOOM_PER_WHEEL_PIXEL ** -event.deltaY);
  }

  press(event) {
    if (event.button === 0) {
      this.pointers.set(event.pointerId, this.pixelOf(event));
      this.hasDragged = false;
    }
  }

  drag(event) {
    const from = this.pointers.get(event.pointerId);
    const to = this.pixelOf(event);
    if (from === undefined || (!this.hasDragged && distance(from, to) < DRAG_FROM)) {
      return;
    }
    this.hasDragged = true;
    // The click that ends a drag then goes to the element, and not to the marker at which the drag began.
    this.element.setPointerCapture(event.pointerId);
    this.pointers.set(event.pointerId, to);
    const otherFinger = [...this.pointers.values()].find((pixel) => pixel !== to);
    if (otherFinger === undefined) {
      this.onMove(from, to, 1);
      return;
    }
    const factor = distance(to, otherFinger) / Math.max(distance(from, otherFinger), 1);
    this.onMove(midpoint(from, otherFinger), midpoint(to, otherFinger), factor);
  }
}

function distance(first, second) {
  return Math.hypot(first.x - second.x, first.y - second.y);
}

function midpoint(first, second) {
  return { x: (first.x + second.x) / 2, y: (first.y + second.y) / 2 };
}
