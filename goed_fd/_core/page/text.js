// Numbers and names as people read them. Users' text enters the page only through textContent and attributes.

const data = JSON.parse(document.getElementById("data").textContent);
const everyone = data.points.map((_, index) => index);
const isGain = data.measure.scale === "gain";

// A printed design has as many.
const RESULT_DIGITS = 4;

// Ten digits keep every cost as it was given, and drop the rounding errors of a sum.
const WITH_COMMAS = new Intl.NumberFormat("en-US", { maximumSignificantDigits: 10 });

// Coordinates that differ by less are the same but for rounding.
const COORDINATE_ROUNDING = 1e-12 * range(data.points.flat().map(Math.abs))[1];

function byId(id) {
  return document.getElementById(id);
}

/** Append a new element to an HTML or SVG parent, and return it. */
function make(parent, tag, attributes = {}, text = "") {
  const element = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, value);
  }
  element.textContent = text;
  return parent.appendChild(element);
}

function clamp(number, least, most) {
  return Math.min(Math.max(number, least), most);
}

/** The least and the greatest of some numbers. Math.min(...numbers) overflows the stack for a long list. */
function range(numbers) {
  const least = numbers.reduce((a, b) => Math.min(a, b));
  const greatest = numbers.reduce((a, b) => Math.max(a, b));
  return [least, greatest];
}

/** The length of a range of coordinates, or 0 if rounding alone could give it, as it does across a computed line. */
function extentOf([least, greatest]) {
  const extent = greatest - least;
  return extent > COORDINATE_ROUNDING ? extent : 0;
}

function rangeAlong(axis) {
  return range(data.points.map((point) => point[axis] ?? 0));
}

/** A criterion's value in the headline's measure, as `Measure.shown` gives it. */
function shown(value) {
  if (data.measure.scale === "root") {
    return Math.sqrt(Math.max(value, 0));
  }
  return isGain ? -value : value;
}

function rounded(number, digits = RESULT_DIGITS) {
  return String(Number(number.toPrecision(digits)));
}

function money(amount) {
  return WITH_COMMAS.format(amount);
}

/** To a tenth of a per cent, or to two digits if it is less than 1%. */
function percent(fraction) {
  const hundredths = 100 * fraction;
  if (hundredths >= 1) {
    return `${hundredths.toFixed(1)}%`;
  }
  return hundredths >= 0.001 ? `${hundredths.toPrecision(2)}%` : "0%";
}

function worthText(worth) {
  return isGain ? worth.toFixed(3) : percent(worth);
}

function counted(count, noun) {
  const plural = count === 1 ? "" : "s";
  return `${WITH_COMMAS.format(count)} ${noun}${plural}`;
}

function capitalised(text) {
  return text[0].toUpperCase() + text.slice(1);
}

function nameOf(index) {
  return data.names?.[index] || `#${index}`;
}

/** A candidate's name, with its kind if it has one. */
function called(index) {
  const kind = data.kinds?.[index];
  return kind ? `${nameOf(index)} (${kind})` : nameOf(index);
}

/** For each axis, the decimals that give four digits of its extent, or more if places would otherwise look alike. */
function coordinateDecimals() {
  // Places that still agree with so many more decimals differ by rounding alone.
  const mostExtra = 6;
  const usual = data.points[0].map((_, axis) => {
    // A coordinate that never changes gets four digits of its own size.
    const size = Math.abs(data.points[0][axis]);
    const extent = extentOf(rangeAlong(axis)) || extentOf([0, size]) || 1;
    return RESULT_DIGITS - 1 - Math.floor(Math.log10(extent));
  });
  function withExtra(extra) {
    // toFixed takes no more than 100.
    return usual.map((decimals) => clamp(decimals + extra, 0, 100));
  }
  function distinctPlaces(decimals) {
    const texts = data.points.map((point) => point.map((number, axis) => number.toFixed(decimals[axis])).join());
    return new Set(texts).size;
  }
  const places = distinctPlaces(withExtra(mostExtra));
  let extra = 0;
  while (extra < mostExtra && distinctPlaces(withExtra(extra)) < places) {
    extra++;
  }
  return withExtra(extra).map(withoutTrailingZeros);
}

/** Fewer decimals for an axis, if every coordinate would end in a zero. */
function withoutTrailingZeros(decimals, axis) {
  const endsInZero = (point) => point[axis].toFixed(decimals).endsWith("0");
  if (decimals > 0 && data.points.every(endsInZero)) {
    return withoutTrailingZeros(decimals - 1, axis);
  }
  return decimals;
}

const decimalsOfAxes = coordinateDecimals();

function coordinateText(index, axis) {
  return data.points[index][axis].toFixed(decimalsOfAxes[axis]);
}
