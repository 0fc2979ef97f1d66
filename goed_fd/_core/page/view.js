// Which part of the plane the map shows: its centre, its scale and its axes.

// Room for the axes' numbers, and between the outermost candidates and the frame, in pixels.
const MARGIN = { top: 6, right: 6, bottom: 24 };
const PADDING = 28;
const DIGIT_WIDTH = 7;
const TICK_SPACING = { across: 110, up: 60 };

// The map starts stretched, as sections are, if the candidates spread this many times as far one way as the other.
const STRETCH_FROM = 5;

// Beyond this, doubles no longer resolve a pixel of a map in national grid coordinates.
const MOST_ZOOM = 1e7;

/** Round numbers between two ends, about `count` of them, each with its text. */
function ticks(low, high, count) {
  const rough = (high - low) / Math.max(count, 2);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough / Math.SQRT2);
  const decimals = clamp(-Math.floor(Math.log10(step)), 0, 100);
  const first = Math.ceil(low / step);
  const length = Math.floor(high / step) - first + 1;
  return Array.from({ length }, (_, i) => {
    const value = (first + i) * step;
    return { value, text: value.toFixed(decimals) };
  });
}

/** The left margin that these ticks need, with two digits' room to spare. */
function marginFor(ticksUp) {
  const longest = Math.max(...ticksUp.map(({ text }) => text.length), 0);
  return DIGIT_WIDTH * (longest + 2);
}

/** The projection onto two `axes` of the candidates' coordinates. In 1D the second coordinate counts as 0. */
class View {
  constructor(axes) {
    this.axes = axes;
    const corners = [...data.points, ...(data.outline ?? []).flat()].map((point) => this.project(point));
    const ranges = [0, 1].map((side) => range(corners.map((corner) => corner[side])));
    this.middle = ranges.map(([least, greatest]) => (least + greatest) / 2);
    this.extent = ranges.map(extentOf);
    this.canStretch = this.extent.every((extent) => extent > 0);
    const [shorter, longer] = range(axes.map(rangeAlong).map(extentOf));
    this.isStretched = shorter > 0 && longer > STRETCH_FROM * shorter;
    this.isLine = axes[1] >= data.points[0].length;
    this.showAll();
  }

  project(point) {
    return this.axes.map((axis) => point[axis] ?? 0);
  }

  showAll() {
    this.zoom = 1;
    this.centre = [...this.middle];
  }

  /** The height for its width at which the whole plane fills the map, within what suits a screen. */
  get aspect() {
    if (this.isLine) {
      return 0.3;
    }
    const [across, up] = this.extent;
    if (this.isStretched || across === 0) {
      return 0.65;
    }
    // The tenth makes room for the axes and the padding.
    return clamp(up / across + 0.1, 0.45, 1);
  }

  /** Work out the `frame`, and the scale at which the whole plane fits into it, for a map of this size. */
  fit(width, height) {
    const { top, right, bottom } = MARGIN;
    this.frame = { left: right, right: width - right, top, bottom: height - bottom };
    this.fitScale();
    if (this.isLine) {
      return;
    }
    const halfHeight = (height - top - bottom) / 2 / this.wholeScale[1];
    const wholeTicks = ticks(this.middle[1] - halfHeight, this.middle[1] + halfHeight, this.tickCountUp);
    this.frame.left = marginFor(wholeTicks);
    this.fitScale();

    // Zooming in makes the numbers longer. They then cover a strip of the map, so that the rest does not shift.
    this.frame.left = Math.max(this.frame.left, marginFor(this.ticksUp()));
  }

  fitScale() {
    const { left, right, top, bottom } = this.frame;
    this.pixelCentre = { x: (left + right) / 2, y: (top + bottom) / 2 };
    const room = [right - left, bottom - top].map((length) => Math.max(length - 2 * PADDING, 1));
    this.wholeScale = room.map((length, side) => length / this.extent[side]);
    if (!this.isStretched) {
      // A single place has no extent, and is shown in a unit square.
      const hasExtent = this.extent.some((extent) => extent > 0);
      const common = hasExtent ? Math.min(...this.wholeScale) : Math.min(...room);
      this.wholeScale = [common, common];
    }
  }

  /** The pixels for a unit of each axis. */
  get scale() {
    return this.wholeScale.map((scale) => scale * this.zoom);
  }

  toPixel([across, up]) {
    const { pixelCentre, scale, centre } = this;
    return {
      x: pixelCentre.x + scale[0] * (across - centre[0]),
      y: pixelCentre.y - scale[1] * (up - centre[1]),
    };
  }

  fromPixel({ x, y }) {
    const across = this.centre[0] + (x - this.pixelCentre.x) / this.scale[0];
    const up = this.centre[1] - (y - this.pixelCentre.y) / this.scale[1];
    return [across, up];
  }

  /** Whether a pixel is inside the frame, by at least this much. */
  contains({ x, y }, inset = 0) {
    const { left, right, top, bottom } = this.frame;
    return x >= left + inset && x <= right - inset && y >= top + inset && y <= bottom - inset;
  }

  /** Zoom by a factor, and bring what was at one pixel to another. The centre stays among the candidates. */
  move(from, to, factor) {
    const held = this.fromPixel(from);
    this.zoom = clamp(this.zoom * factor, 1, MOST_ZOOM);
    if (factor < 1 && this.zoom === 1) {
      this.showAll();
      return;
    }
    const reached = this.fromPixel(to);
    this.centre = this.centre.map((centre, side) => {
      const reach = this.extent[side] / 2;
      return clamp(centre + held[side] - reached[side], this.middle[side] - reach, this.middle[side] + reach);
    });
  }

  ticksAcross() {
    const { left, right } = this.frame;
    const [low] = this.fromPixel({ x: left, y: 0 });
    const [high] = this.fromPixel({ x: right, y: 0 });
    return ticks(low, high, (right - left) / TICK_SPACING.across);
  }

  ticksUp() {
    const { top, bottom } = this.frame;
    const [, low] = this.fromPixel({ x: 0, y: bottom });
    const [, high] = this.fromPixel({ x: 0, y: top });
    return ticks(low, high, this.tickCountUp);
  }

  get tickCountUp() {
    return (this.frame.bottom - this.frame.top) / TICK_SPACING.up;
  }

  /** The frame, a grid, and its numbers. */
  drawAxes(layer) {
    const { left, right, top, bottom } = this.frame;
    make(layer, "rect", { class: "frame", x: left, y: top, width: right - left, height: bottom - top });
    for (const { value, text } of this.ticksAcross()) {
      const { x } = this.toPixel([value, 0]);
      make(layer, "path", { class: "grid", d: `M${x},${top}V${bottom}` });
      const halfWidth = (DIGIT_WIDTH * text.length) / 2;
      if (x > halfWidth && x + halfWidth < right + MARGIN.right) {
        make(layer, "text", { class: "tick across", x, y: bottom + MARGIN.bottom / 2 }, text);
      }
    }
    if (this.isLine) {
      return;
    }
    for (const { value, text } of this.ticksUp()) {
      const { y } = this.toPixel([0, value]);
      make(layer, "path", { class: "grid", d: `M${left},${y}H${right}` });
      make(layer, "text", { class: "tick up", x: left - DIGIT_WIDTH, y }, text);
    }
  }

  /** Which axes these are, and how far the picture is from being true to scale. */
  get caption() {
    const [across, up] = this.axes.map((axis) => "xyz"[axis]);
    if (this.isLine) {
      return `Along ${across}.`;
    }
    const directions = `Across: ${across}. Up: ${up}.`;
    if (!this.isStretched) {
      return directions;
    }
    const ratio = this.scale[1] / this.scale[0];
    const stretched = ratio >= 1 ? up : across;
    return `${directions} The scale of ${stretched} is stretched ${rounded(Math.max(ratio, 1 / ratio), 2)} times.`;
  }
}
