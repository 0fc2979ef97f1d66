// The map. Candidates that have the same role, and the same place in the view, share a marker.

// So many of the best candidates' markers are named, and kept clear of their neighbours, as the sensors' are.
const BEST_SHOWN = 5;
const SMALL_RADIUS = { least: 2.5, most: 7 };
const LONGEST_NAME = 22;
const ZOOM_PER_BUTTON = 2;

// From no worth to the most, as red, green and blue. The ramp in map.css has the same colours.
const RAMP = [[255, 255, 204], [253, 141, 60], [165, 0, 38]];

const PLANES = { "From above": [0, 1], "Section along x": [0, 2], "Section along y": [1, 2] };

function rampColour(fraction) {
  const position = fraction * (RAMP.length - 1);
  const stop = Math.min(Math.floor(position), RAMP.length - 2);
  const share = position - stop;
  const channels = RAMP[stop].map((from, i) => Math.round(from + share * (RAMP[stop + 1][i] - from)));
  return `rgb(${channels.join()})`;
}

/** The view from above, unless the candidates lie in one upright plane along an axis. */
function firstPlane() {
  const varies = (axis) => extentOf(rangeAlong(axis)) > 0;
  if (!varies(2) || (varies(0) && varies(1))) {
    return "From above";
  }
  return varies(1) ? "Section along y" : "Section along x";
}

/** What some sensors at one place are called: by their one name, or their one site, or else by all their names. */
function jointName(members) {
  const names = new Set(members.map(nameOf));
  const sites = new Set(members.map((index) => data.sites?.[index] ?? ""));
  const isOneSite = sites.size === 1 && !sites.has("");
  const words = names.size > 1 && isOneSite ? sites : names;
  const letters = [...[...words].join(", ")];
  if (letters.length > LONGEST_NAME) {
    return `${letters.slice(0, LONGEST_NAME - 1).join("")}…`;
  }
  return letters.join("");
}

class CandidateMap {
  constructor(choice) {
    this.choice = choice;
    this.svg = byId("map");
    this.markerOf = new WeakMap();
    new Gestures(this.svg, (from, to, factor) => this.move(from, to, factor));
    this.svg.addEventListener("click", (event) => this.click(event));
    this.svg.addEventListener("contextmenu", (event) => this.ruleSiteOut(event));
    this.svg.addEventListener("pointerover", (event) => this.describe(this.markerOf.get(event.target)));
    this.connectControls();
    this.choosePlane(firstPlane());
    new ResizeObserver(() => this.draw()).observe(this.svg);
  }

  connectControls() {
    const zoomBy = (factor) => this.move(this.view.pixelCentre, this.view.pixelCentre, factor);
    byId("zoom-in").onclick = () => zoomBy(ZOOM_PER_BUTTON);
    byId("zoom-out").onclick = () => zoomBy(1 / ZOOM_PER_BUTTON);
    byId("show-all").onclick = () => {
      this.view.showAll();
      this.draw();
    };
    byId("stretch").onchange = ({ target }) => {
      this.view.isStretched = target.checked;
      this.draw();
    };
    const planes = byId("plane");
    planes.hidden = data.points[0].length < 3;
    for (const name of Object.keys(PLANES)) {
      make(planes, "option", {}, name);
    }
    planes.onchange = () => {
      this.choosePlane(planes.value);
      this.update();
    };
  }

  choosePlane(name) {
    this.view = new View(PLANES[name]);
    byId("plane").value = name;
    byId("stretch").checked = this.view.isStretched;
    byId("stretching").hidden = !this.view.canStretch;
    this.svg.style.aspectRatio = 1 / this.view.aspect;
  }

  /** A gesture sends many events for each frame of the screen, and the map is drawn once for them all. */
  move(from, to, factor) {
    this.view.move(from, to, factor);
    cancelAnimationFrame(this.nextFrame);
    this.nextFrame = requestAnimationFrame(() => this.draw());
  }

  click(event) {
    const marker = this.markerOf.get(event.target);
    if (marker === undefined) {
      return;
    }
    if (event.shiftKey) {
      this.ruleSiteOut(event);
    } else if (this.choice.canToggle(marker.lead)) {
      this.choice.toggle(marker.lead);
    } else {
      const status = this.choice.status(marker.lead);
      byId("hint").textContent = `${called(marker.lead)}: ${status}. The design's constraints keep it as it is.`;
    }
  }

  ruleSiteOut(event) {
    const marker = this.markerOf.get(event.target);
    if (marker === undefined) {
      return;
    }
    event.preventDefault();
    const sites = new Set(marker.members.map((index) => data.costs.site[index]));
    this.choice.toggleRuledOut(everyone.filter((index) => sites.has(data.costs.site[index])));
  }

  describe(marker) {
    if (marker === undefined) {
      byId("hint").textContent = "";
      return;
    }
    const { lead, members } = marker;
    const facts = [this.choice.status(lead) || `worth ${worthText(this.choice.worth[lead])}`];
    if (data.costs.given) {
      facts.push(`cost ${money(this.choice.cost[lead])}`);
    }
    if (members.length > 1) {
      facts.push(`${members.length - 1} more here`);
    }
    byId("hint").textContent = `${called(lead)}: ${facts.join(", ")}`;
  }

  /** Follow a change of the choice or of the plane. */
  update() {
    this.markers = this.gatherMarkers();
    this.drawLegend();
    this.draw();
  }

  /**
   * The markers, from the most important to the least. A click acts on a marker's `lead`: the sensor that was chosen
   * last, or else the candidate that is worth most.
   */
  gatherMarkers() {
    const { chosen, offered } = this.choice;
    const lastChosenFirst = [...chosen].reverse();
    const markers = new Map();
    for (const index of new Set([...lastChosenFirst, ...offered, ...everyone])) {
      const role = this.choice.role(index);
      const point = this.view.project(data.points[index]);
      const key = `${role} ${point}`;
      if (!markers.has(key)) {
        markers.set(key, { role, point, lead: index, members: [], isSensor: chosen.has(index) });
      }
      markers.get(key).members.push(index);
    }
    const all = [...markers.values()];

    // Earlier sensors keep their positions when another is added beside them.
    const sensors = all.filter(({ isSensor }) => isSensor).reverse();
    const others = all.filter(({ isSensor }) => !isSensor);
    for (const marker of sensors) {
      marker.name = jointName([...marker.members].reverse());
    }
    for (const marker of others.slice(0, BEST_SHOWN)) {
      if (marker.role === "open" && this.choice.worth[marker.lead] > 0) {
        marker.name = jointName([marker.lead]);
      }
    }
    return [...sensors, ...others];
  }

  get mostWorth() {
    const [best] = this.choice.offered;
    return best === undefined ? 0 : this.choice.worth[best];
  }

  drawLegend() {
    const roles = new Set(this.markers.map(({ role }) => role));
    for (const entry of document.querySelectorAll("#legend [data-role]")) {
      entry.hidden = !roles.has(entry.dataset.role);
    }
    byId("new-name").textContent = roles.has("existing") ? "new sensor" : "sensor";
    byId("most").textContent = worthText(this.mostWorth);
    byId("shared").hidden = this.markers.length === everyone.length;
  }

  /** At the size that it has on the screen, unless another is given. */
  draw({ width, height } = this.svg.getBoundingClientRect()) {
    if (width === 0 || height === 0) {
      return;
    }
    const { svg, view } = this;
    view.fit(width, height);
    svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
    svg.classList.toggle("zoomed", view.zoom > 1);
    svg.replaceChildren();
    view.drawAxes(svg);
    this.drawOutline();

    for (const marker of this.markers) {
      marker.place = view.toPixel(marker.point);
      marker.at = marker.place;
    }
    const visible = this.markers.filter(({ place }) => view.contains(place));
    const named = visible.filter(({ name }) => name !== undefined);
    const unnamed = visible.filter(({ name }) => name === undefined);
    const radius = this.smallRadius(visible.length);
    const smallBoxes = unnamed.map((marker) => boxAround(marker, radius));
    spreadOut(named, view);
    placeNames(named, smallBoxes, view);

    // What is drawn later lies on top.
    for (const marker of unnamed.reverse()) {
      this.drawMarker(marker, radius);
    }
    for (const marker of named) {
      this.drawLines(marker);
    }
    for (const marker of named.reverse()) {
      this.drawMarker(marker, LARGE_RADIUS);
      this.drawName(marker);
    }
    this.drawCaption(named);
  }

  drawCaption(named) {
    const sentences = [this.view.caption];
    if (named.some(({ at, place }) => at !== place)) {
      sentences.push("A line joins a crowded marker to its true place.");
    }
    const inView = new Set(named);
    const outside = this.markers.filter((marker) => marker.isSensor && !inView.has(marker));
    if (outside.length > 0) {
      const count = sum(outside.map(({ members }) => members.length));
      sentences.push(`Outside this view: ${counted(count, "sensor")}.`);
    }
    byId("caption").textContent = sentences.join(" ");
  }

  /** A third of the distance between so many markers, if they were spread evenly. */
  smallRadius(count) {
    const { frame, scale, extent } = this.view;
    const width = Math.min(frame.right - frame.left, scale[0] * extent[0]);
    const height = Math.min(frame.bottom - frame.top, scale[1] * extent[1]);
    const inThePlane = Math.sqrt((width * height) / count);
    const onALine = Math.max(width, height) / count;
    return clamp(Math.max(inThePlane, onALine) / 3, SMALL_RADIUS.least, SMALL_RADIUS.most);
  }

  drawOutline() {
    const { left, right, top, bottom } = this.view.frame;
    const size = { width: right - left, height: bottom - top };
    make(make(this.svg, "clipPath", { id: "inside" }), "rect", { x: left, y: top, ...size });
    const segments = (data.outline ?? []).map((ends) => linePath(...ends.map((end) => this.view.toPixel(end))));
    make(this.svg, "path", { class: "outline", "clip-path": "url(#inside)", d: segments.join("") });
  }

  drawMarker(marker, radius) {
    const { role, members, lead } = marker;
    const { x, y } = marker.at;
    const [firstIndex] = range(members);
    const common = { class: `marker ${role}`, "data-index": firstIndex };
    let shape;
    if (role === "existing") {
      const side = 2 * radius;
      shape = make(this.svg, "rect", { ...common, x: x - radius, y: y - radius, width: side, height: side });
    } else {
      shape = make(this.svg, "circle", { ...common, cx: x, cy: y, r: radius });
    }
    this.markerOf.set(shape, marker);

    if (marker.isSensor) {
      shape.classList.add("chosen");
      if (members.length > 1) {
        make(this.svg, "text", { class: "number", x, y }, members.length);
      }
    } else if (role === "open") {
      shape.setAttribute("fill", rampColour(this.choice.worth[lead] / (this.mostWorth || 1)));
      shape.classList.toggle("best", marker.name !== undefined);
    } else if (role === "out") {
      const arm = radius / 2;
      const falling = linePath({ x: x - arm, y: y - arm }, { x: x + arm, y: y + arm });
      const rising = linePath({ x: x - arm, y: y + arm }, { x: x + arm, y: y - arm });
      make(this.svg, "path", { class: "cross", d: falling + rising });
    }
  }

  /** From a marker to its true place, and to its name, where they are not next to it. */
  drawLines({ at, place, nameBox }) {
    if (at !== place) {
      make(this.svg, "path", { class: "leader", d: linePath(at, place) });
      make(this.svg, "path", { class: "true-place", d: linePath(place, place) });
    }
    if (nameBox?.needsLine) {
      make(this.svg, "path", { class: "name-line", d: linePath(at, nameBox.anchor) });
    }
  }

  drawName({ name, nameBox, isSensor }) {
    if (nameBox !== undefined) {
      const look = isSensor ? "name of-sensor" : "name";
      make(this.svg, "text", { class: look, x: nameBox.x, y: nameBox.y }, name);
    }
  }
}

function linePath(from, to) {
  return `M${from.x},${from.y}L${to.x},${to.y}`;
}
