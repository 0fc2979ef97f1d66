// A criterion's value and what each candidate would take from it, by the formulas of criteria/reduced.py.
//
// The unknown has r standard normal components, and a design reads B times it, plus unit noise. The columns of
// [Bᵀ; I] are made orthonormal, one reading at a time. With their upper parts Y, the posterior covariance is I − Y Yᵀ.
// "Scoring every move", in docs/explanation/method.md, derives the updates.

// One pass of Gram-Schmidt loses orthogonality when the noise is small. A second restores it.
const GRAM_SCHMIDT_PASSES = 2;

// Owen's integrand is smooth, on an interval no longer than 1. The number must be even.
const SIMPSON_STEPS = 400;

/** The rows of a matrix with this many columns, from its doubles in base 64. */
function unpack(text, columns) {
  const letters = atob(text);
  // Uint8Array.from would make a string of each letter, and take seconds for a large criterion.
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < letters.length; i++) {
    bytes[i] = letters.charCodeAt(i);
  }
  const numbers = new Float64Array(bytes.buffer);
  const rows = [];
  for (let start = 0; start < numbers.length; start += columns) {
    rows.push(numbers.subarray(start, start + columns));
  }
  return rows;
}

function sum(numbers) {
  return numbers.reduce((total, number) => total + number, 0);
}

function mean(numbers) {
  return sum(numbers) / numbers.length;
}

/** The inner product. The shorter vector counts as padded with zeros. */
function dot(left, right) {
  const length = Math.min(left.length, right.length);
  let total = 0;
  for (let i = 0; i < length; i++) {
    total += left[i] * right[i];
  }
  return total;
}

/** What is left of a vector, padded with zeros to this length, outside the span of an orthonormal basis. */
function residual(vector, length, basis) {
  const result = new Float64Array(length);
  result.set(vector);
  for (let pass = 0; pass < GRAM_SCHMIDT_PASSES; pass++) {
    for (const column of basis) {
      const overlap = dot(column, result);
      for (let i = 0; i < column.length; i++) {
        result[i] -= overlap * column[i];
      }
    }
  }
  return result;
}

/** The variance rest + tr(Gᵀ P G) + Σ [tr(H P H) − ½ tr((P H)²)], where each Hessian H is given by its eigenpairs. */
class Variance {
  constructor({ rest, gradients, hessians }, rank) {
    this.rank = rank;
    this.rest = rest;
    this.gradients = unpack(gradients, rank);
    this.hessians = hessians.map(({ values, axes }) => ({ values, axes: unpack(axes, rank) }));
  }

  /** Its value for a design's basis. It is a sum of squares: the prior variance less the gains would lose digits. */
  value(basis) {
    const root = (vector) => residual(vector, this.rank + basis.length, basis);
    let value = this.rest;
    for (const gradient of this.gradients.map(root)) {
      value += dot(gradient, gradient);
    }
    for (const { values, axes } of this.hessians) {
      const roots = axes.map(root);
      for (let i = 0; i < roots.length; i++) {
        const variance = dot(roots[i], roots[i]);
        value += values[i] ** 2 * (variance - variance ** 2 / 2);
        for (let j = 0; j < i; j++) {
          value -= values[i] * values[j] * dot(roots[i], roots[j]) ** 2;
        }
      }
    }
    return value;
  }

  /** For each Hessian, a column's components along its axes. */
  project(column) {
    return this.hessians.map(({ axes }) => Float64Array.from(axes, (axis) => dot(axis, column)));
  }

  /**
   * What some new columns remove, after a design whose columns have these projections.
   *
   * A column y after the columns Y removes |Gᵀ y|² + Σ [|Yᵀ H y|² + ½ (yᵀ H y)²].
   */
  gain(projections, newColumns) {
    const earlier = [...projections];
    let gain = 0;
    for (const column of newColumns) {
      for (const gradient of this.gradients) {
        gain += dot(gradient, column) ** 2;
      }
      const own = this.project(column);
      for (const [h, { values }] of this.hessians.entries()) {
        const curved = own[h].map((component, i) => values[i] * component);
        gain += dot(own[h], curved) ** 2 / 2;
        for (const other of earlier) {
          gain += dot(other[h], curved) ** 2;
        }
      }
      earlier.push(own);
    }
    return gain;
  }
}

/** One Jacobian, with `rows` rows for each candidate, and the variances that rest on it. D has none. */
class Model {
  constructor({ rows, rank, jacobian, terms }) {
    this.rows = rows;
    this.rank = rank;
    this.jacobian = unpack(jacobian, rank);
    this.terms = terms.map((term) => new Variance(term, rank));
  }

  /** The orthonormal columns that some candidates add to a basis, and the information that they bring. */
  extend(basis, candidates) {
    const extended = [...basis];
    let information = 0;
    for (const candidate of candidates) {
      const start = candidate * this.rows;
      for (const row of this.jacobian.slice(start, start + this.rows)) {
        const column = residual(row, this.rank + extended.length + 1, extended);
        const square = dot(column, column);
        if (square === 0) {
          // The candidate has fewer readings than others, and this row is padding.
          continue;
        }
        column[column.length - 1] = 1;
        const norm = Math.sqrt(1 + square);
        for (let i = 0; i < column.length; i++) {
          column[i] /= norm;
        }
        extended.push(column);
        information += Math.log1p(square) / 2;
      }
    }
    return { columns: extended.slice(basis.length), information };
  }

  /** The design's `values[term]`, and the `gains[candidate][term]`. For D the one term is minus the information. */
  evaluate(chosen, candidates) {
    const { columns: basis, information } = this.extend([], chosen);
    if (this.terms.length === 0) {
      const gains = candidates.map((candidate) => [this.extend(basis, [candidate]).information]);
      return { values: [-information], gains };
    }
    const values = this.terms.map((term) => term.value(basis));
    const projections = this.terms.map((term) => basis.map((column) => term.project(column)));
    const gains = candidates.map((candidate) => {
      const { columns } = this.extend(basis, [candidate]);
      return this.terms.map((term, t) => term.gain(projections[t], columns));
    });
    return { values, gains };
  }
}

/** 2 T(β, s / √(2 − s²)), by Simpson's rule for Owen's function T. */
function doubtOf(beta, ratio) {
  function integrand(x) {
    const square = 1 + x * x;
    return Math.exp((-beta * beta * square) / 2) / square;
  }
  const s = Math.min(ratio, 1);
  const end = s / Math.sqrt(2 - s * s);
  const step = end / SIMPSON_STEPS;
  let total = integrand(0) + integrand(end);
  for (let i = 1; i < SIMPSON_STEPS; i++) {
    const weight = i % 2 === 1 ? 4 : 2;
    total += weight * integrand(i * step);
  }
  return (total * step) / (3 * Math.PI);
}

/** The criterion of the `models`. It has `weights` for each model's terms, or else the `limit` of an exceedance. */
class Criterion {
  constructor({ models, weights, limit }) {
    this.models = models.map((model) => new Model(model));
    this.weights = weights;
    this.limit = limit;
  }

  /** The `value` of the chosen sensors, the variance of each of the `goals`, and the `gains` of the candidates. */
  evaluate(chosen, candidates = []) {
    const results = this.models.map((model) => model.evaluate(chosen, candidates));
    if (this.limit !== null) {
      return this.asExceedance(results, candidates);
    }
    const goals = this.weights.map((_, goal) => mean(results.map(({ values }) => values[goal])));
    const gains = candidates.map((_, i) => mean(results.map((result) => dot(this.weights, result.gains[i]))));
    return { value: dot(this.weights, goals), goals, gains };
  }

  /** Each way of exceeding the limit has its own s: the sum of its terms' roots, over its share. See exceedance.py. */
  asExceedance(results, candidates) {
    const { of_points: ways, distances, doubts, overlap, shares } = this.limit;
    const scales = distances.map((beta, way) => doubts[way] / doubtOf(beta, 1));
    function valueOf(variances) {
      const ratios = shares.map(() => 0);
      variances.forEach((variance, t) => {
        ratios[ways[t]] += Math.sqrt(Math.max(variance, 0)) / shares[ways[t]];
      });
      const left = ratios.map((ratio, way) => scales[way] * doubtOf(distances[way], ratio));
      return left.reduce((total, doubt) => total + doubt - overlap * total * doubt, 0);
    }
    const variances = results.flatMap(({ values }) => values);
    const value = valueOf(variances);
    const gains = candidates.map((_, i) => {
      const removed = results.flatMap((result) => result.gains[i]);
      return value - valueOf(variances.map((variance, t) => variance - removed[t]));
    });
    return { value, goals: [], gains };
  }
}
