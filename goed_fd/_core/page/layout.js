// Where markers and names go on the map, so that those that matter hide none of each other. Lengths are in pixels.

const LARGE_RADIUS = 8;

// A marker stays at its place if no other is nearer than this: even a square's corner then leaves its centre in sight.
const CROWDED_BELOW = 1.6 * LARGE_RADIUS;

// One that has to move keeps this far from the others, so that its line shows.
const SEPARATION = 2.6 * LARGE_RADIUS;

// So many rings around a place have room for about 400 markers.
const MOST_RINGS = 24;
const RING_SPACING = SEPARATION / 2;

const NAME_HEIGHT = 14;
const NAME_FONT = "600 12px system-ui, sans-serif";

// A name is tried to the right, to the left, above, below, and then at the corners.
const NAME_DIRECTIONS = [[1, 0], [-1, 0], [0, -1], [0, 1], [1, -1], [1, 1], [-1, -1], [-1, 1]];

// It is tried next to its marker, and then further off, with a line that leads to it.
const NAME_DISTANCES = [LARGE_RADIUS + 3, 3 * LARGE_RADIUS, 5 * LARGE_RADIUS, 7 * LARGE_RADIUS];

const ruler = document.createElement("canvas").getContext("2d");
ruler.font = NAME_FONT;

/** Pixels on ever wider rings around a place. On each ring, those come first that lie away from the `neighbour`. */
function* outwardsFrom(place, neighbour) {
  const away = Math.atan2(place.y - neighbour.y, place.x - neighbour.x);
  for (let ring = 1; ring <= MOST_RINGS; ring++) {
    const radius = ring * RING_SPACING;
    // The tries on a ring are about as far apart as the rings are.
    const halfTurn = Math.ceil(Math.PI * ring);
    for (let i = 0; i <= halfTurn; i++) {
      for (const side of [1, -1]) {
        const angle = away + (side * Math.PI * i) / halfTurn;
        yield { x: place.x + radius * Math.cos(angle), y: place.y + radius * Math.sin(angle) };
      }
    }
  }
}

/**
 * Set where each marker is drawn, `at`, to the free pixel that is nearest to its true `place`.
 *
 * Markers that can stay at their places are settled first, so that none is pushed aside by one that had to move.
 */
function spreadOut(markers, view) {
  const taken = [];
  const isFree = (pixel) => taken.every((other) => distance(pixel, other) >= SEPARATION);
  const crowded = [];
  for (const marker of markers) {
    const neighbour = taken.find((other) => distance(marker.place, other) < CROWDED_BELOW);
    if (neighbour === undefined) {
      taken.push(marker.place);
    } else {
      crowded.push({ marker, neighbour });
    }
  }
  for (const { marker, neighbour } of crowded) {
    for (const pixel of outwardsFrom(marker.place, neighbour)) {
      if (view.contains(pixel, LARGE_RADIUS) && isFree(pixel)) {
        marker.at = pixel;
        break;
      }
    }
    taken.push(marker.at);
  }
}

/** Whether two boxes overlap. Each has a centre, a `width` and a `height`. */
function overlap(first, second) {
  const isNearAcross = Math.abs(first.x - second.x) < (first.width + second.width) / 2;
  const isNearUp = Math.abs(first.y - second.y) < (first.height + second.height) / 2;
  return isNearAcross && isNearUp;
}

/** The boxes in which a marker's name could go, the best first. Each has the `anchor` that is nearest the marker. */
function* nameBoxes(marker) {
  const width = ruler.measureText(marker.name).width;
  for (const length of NAME_DISTANCES) {
    for (const [across, down] of NAME_DIRECTIONS) {
      const anchor = { x: marker.at.x + across * length, y: marker.at.y + down * length };
      const x = anchor.x + (across * width) / 2;
      const y = anchor.y + (down * NAME_HEIGHT) / 2;
      yield { x, y, width, height: NAME_HEIGHT, anchor, needsLine: length > NAME_DISTANCES[0] };
    }
  }
}

/** From a pixel to the nearest point of a box. */
function gapTo(box, pixel) {
  const across = Math.max(Math.abs(pixel.x - box.x) - box.width / 2, 0);
  const up = Math.max(Math.abs(pixel.y - box.y) - box.height / 2, 0);
  return Math.hypot(across, up);
}

/** A reader takes a name without a line for that of the nearest marker. */
function isUnmistakable(box, marker, markers) {
  const ownGap = gapTo(box, marker.at);
  return box.needsLine || markers.every((other) => other === marker || gapTo(box, other.at) > ownGap);
}

function boxAround({ at }, radius) {
  return { ...at, width: 2 * radius, height: 2 * radius };
}

/**
 * Give each marker a `nameBox` that covers none of their names or markers, nor, if it can, one of the `smallBoxes`.
 *
 * A marker that has no room for its name gets it when the map is zoomed in.
 */
function placeNames(markers, smallBoxes, view) {
  const taken = markers.map((marker) => boxAround(marker, LARGE_RADIUS));
  const avoids = (box, others) => !others.some((other) => overlap(box, other));
  function isInside({ x, y, width }) {
    const ends = [x - width / 2, x + width / 2];
    return ends.every((end) => view.contains({ x: end, y }, NAME_HEIGHT / 2));
  }
  for (const marker of markers) {
    const free = [...nameBoxes(marker)].filter((box) => isInside(box) && avoids(box, taken));
    const possible = free.filter((box) => isUnmistakable(box, marker, markers));
    const ideal = possible.find((box) => !box.needsLine && avoids(box, smallBoxes));
    marker.nameBox = ideal ?? possible[0];
    if (marker.nameBox !== undefined) {
      taken.push(marker.nameBox);
    }
  }
}
